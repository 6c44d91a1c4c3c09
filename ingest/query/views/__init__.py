"""The SQL that defines the views and macros over a plan's segments."""
