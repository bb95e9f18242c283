"""What this process may use of the machine."""

import os


def usable_cores() -> int:
    """The cores that the scheduler left to this process."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
