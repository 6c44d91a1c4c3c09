"""Rows back out as native files."""
