"""`srdbm doctor`, which checks an installation and runs a test job on its GPUs or cluster."""
