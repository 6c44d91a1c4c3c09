"""Ingest: plan which sources to read, read them on workers, decide what each means, and commit."""
