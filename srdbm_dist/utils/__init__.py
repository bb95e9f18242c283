"""General helpers for files, logging and system resources, independent of MRI and Slurm."""
