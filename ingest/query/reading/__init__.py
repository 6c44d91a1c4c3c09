"""Rows without a query: the Arrow reader, and the order of `read`, `replay` and exports."""
