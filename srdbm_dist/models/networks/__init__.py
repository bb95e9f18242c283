"""Neural networks, and running them fast."""
