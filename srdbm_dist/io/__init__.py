"""Finding, reading and writing scan files."""
