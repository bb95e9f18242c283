"""Turning a folder of scans or a manifest into a store, the data set that training reads."""
