"""The library as users see it: `Lake`, and native files with no lake."""
