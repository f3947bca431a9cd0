"""What the defaults learn from the data."""
