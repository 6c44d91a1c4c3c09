"""A catalog made whole again from the lake's own files."""
