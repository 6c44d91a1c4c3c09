"""Plan what a request reads of a lake, and run that in DuckDB or with the Arrow reader."""
