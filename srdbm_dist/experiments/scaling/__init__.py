"""Measuring how training scales, and the link between ranks."""
