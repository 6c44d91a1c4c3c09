"""Native files built from their specifications, a module for each format."""
