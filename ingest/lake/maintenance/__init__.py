"""Keeping a lake tidy: merging small files, expiring old versions, and finding stray files."""
