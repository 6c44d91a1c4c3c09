"""Charts of what a lake holds."""
