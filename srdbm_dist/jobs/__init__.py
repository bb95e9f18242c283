"""Running jobs on this machine or on Slurm, and following them. Nothing here knows of MRI."""
