"""The watchdog that ends a rank which has stopped making progress."""

import signal
import subprocess
import sys
import time

import psutil
import pytest

pytestmark = pytest.mark.integration

PROGRAM = """
import ctypes, time
from srdbm_dist.training.engine import watchdog
watchdog.reset_watchdog(2)
print(flush=True)
def stuck_here():
    {}
stuck_here()
"""
# Calls through PyDLL keep the GIL, and the second lock waits for ever without using a core.
DEADLOCK_WITH_THE_GIL = (
    "lock, mutex = ctypes.PyDLL(None).pthread_mutex_lock, ctypes.create_string_buffer(64); "
    "lock(mutex); lock(mutex)"
)


def started(line):
    """Start a process that runs `line` under a two-second watchdog, once that is armed."""
    command = [sys.executable, "-c", PROGRAM.format(line)]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    process = subprocess.Popen(command, text=True, **pipes)
    process.stdout.readline()
    return process


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "code"),
    [("time.sleep(100)", 1), (DEADLOCK_WITH_THE_GIL, -signal.SIGKILL)],
    ids=["blocked", "holding the GIL"],
)
def test_a_hung_process_ends_and_shows_where(line, code):
    process = started(line)
    assert "in stuck_here" in process.communicate(timeout=60)[1] and process.returncode == code


def test_time_spent_suspended_does_not_count():
    process = started("input()")
    family = [psutil.Process(process.pid), *psutil.Process(process.pid).children()]
    for member in family:
        member.suspend()
    time.sleep(4)
    for member in family:
        member.resume()
    assert process.communicate("\n", timeout=60)[1] == "" and process.returncode == 0
