"""What every layer shares: errors, times and zones, descriptions of tables, and small helpers."""
