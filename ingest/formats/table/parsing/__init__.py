"""Step 2: turn a column of cells into numbers, times or words. Nothing here chooses a column."""
