"""Check: is the lake whole, and does its data look right?"""
