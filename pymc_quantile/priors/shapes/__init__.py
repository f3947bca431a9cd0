"""Learning what the groups' distributions look like."""
