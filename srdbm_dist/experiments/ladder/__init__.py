"""The scaling ladder: how a preset's quality grows with network size, compute and subjects."""
