"""Submitting jobs to Slurm, and the code that runs inside a Slurm job."""
