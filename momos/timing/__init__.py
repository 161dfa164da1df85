"""Results against time."""
