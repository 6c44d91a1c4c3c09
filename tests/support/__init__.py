"""What the tests share: builders of native files, helpers, servers and scenarios."""
