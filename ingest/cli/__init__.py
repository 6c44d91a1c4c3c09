"""The commands: parse, call the library, show. Each imports what it needs only when it runs."""
