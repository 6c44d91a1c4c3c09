"""The DuckDB connection over a lake."""
