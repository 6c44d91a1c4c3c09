"""What ohlcv() needs besides its SQL."""
