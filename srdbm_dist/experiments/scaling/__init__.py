"""The `srdbm scale` command, which measures how training speed scales with nodes and ranks."""
