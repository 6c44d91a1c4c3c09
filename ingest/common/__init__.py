"""What every layer shares: errors, storage, table descriptions and small helpers."""
