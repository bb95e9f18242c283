"""Scoring a model on a store: parallel jobs over scans, then one gather."""
