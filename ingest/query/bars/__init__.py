"""What ohlcv() needs besides its SQL: the choice of a quicker way, minute summaries, and a warning."""
