"""`ticklake shell`: `command` runs the statements, and `prompt` reads them from a terminal."""
