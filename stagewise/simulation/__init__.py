"""Many whole studies at once, under a known truth."""
