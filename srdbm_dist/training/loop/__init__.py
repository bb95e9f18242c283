"""Stepping to the end of a run: its schedule, journal, validation and checkpoints."""
