"""The record of which sources and data files each version of a lake has. docs/catalog.md has its format."""
