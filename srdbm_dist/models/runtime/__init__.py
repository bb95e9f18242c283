"""Running a network: its device, numeric precision, memory use and speed optimisations."""
