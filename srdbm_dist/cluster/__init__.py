"""Running callables on this machine or on Slurm. Nothing here knows of MRI."""
