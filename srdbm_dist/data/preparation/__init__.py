"""Preparing a store: checking the scans, making HR and LR pairs, and writing them."""
