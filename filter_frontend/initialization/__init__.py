"""Give the filter its first state."""
