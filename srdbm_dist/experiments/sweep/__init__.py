"""Sweeps: the trials of a grid, and what their scores say. `pipeline` runs them."""
