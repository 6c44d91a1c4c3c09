"""Partitioned Parquet files and the catalog that says which are live. Nothing here knows a format."""
