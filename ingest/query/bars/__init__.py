"""What ohlcv() needs besides its SQL: sessions, quicker ways, minute summaries, and warnings."""
