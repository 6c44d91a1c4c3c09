"""Step 1: open a text file, a Parquet file or a data frame as a `RawTable`, with its cells as they are."""
