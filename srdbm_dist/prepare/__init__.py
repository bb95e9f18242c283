"""From scans as a lab has them to a store."""
