"""Native files into a lake."""
