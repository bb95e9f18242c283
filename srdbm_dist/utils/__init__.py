"""General helpers for files, logging and system resources, which know nothing of MRI or Slurm."""
