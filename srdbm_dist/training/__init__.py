"""Training: one loop for every method, engine and number of ranks."""
