"""DuckDB: opening it, letting it reach the lake's files, and understanding its errors."""
