"""A query's answer as a table, a stream, a file or text on a screen."""
