"""A job for the launcher's tests, in a module that is quick for a new process to import."""

import json
import time

from srdbm_dist.errors import UserError


def record_times(out, fails, task):
    """Work for a moment, and write down when that began and ended."""
    if fails:
        raise UserError("It failed on purpose.")
    start = time.time()
    time.sleep(0.7)
    (out / "times.json").write_text(json.dumps([start, time.time()]))
