"""The use cases that join formats, lake and queries."""
