"""The Parquet data files: cutting rows into partitions, and writing, reading and merging them."""
