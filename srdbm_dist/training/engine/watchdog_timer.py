"""The hang watchdog's timer, a separate program that kills a training process that has stalled.

Usage: `watchdog_timer.py PID SIGNAL`. Each line on standard input restarts the timer with a limit
in seconds. SIGNAL makes the watched process print its stack trace. The program imports nothing from
the package, and ends when its input is closed.
"""

import os
import select
import signal
import sys
import time
from contextlib import suppress

TICK_SECONDS = 0.5
TRACEBACK_SECONDS = 5  # how long a stalled process gets to exit before it is killed


def is_suspended(pid: int) -> bool:
    """Return whether a process is suspended by a signal or a debugger, according to `/proc`."""
    with suppress(OSError), open(f"/proc/{pid}/stat", "rb") as file:  # noqa: PTH123
        return file.read().rpartition(b")")[2].split()[0] in (b"T", b"t")
    return False


def has_input(seconds: float) -> bool:
    """Wait up to `seconds` for standard input to become readable, and return whether it did."""
    return bool(select.select([0], [], [], seconds)[0])


def watch_heartbeats(pid: int, trace_signal: int) -> None:
    """Wait for heartbeats on standard input, and end the watched process if they stop for too long.

    The timer counts ticks instead of reading a clock, so a suspension of any length costs one tick.
    On a time-out, the process is sent `trace_signal` to print its stack, and is asked to exit by a
    byte on standard output. If the process is still there after a grace period, it is killed.
    """
    allowed, waited, unread = float("inf"), 0.0, b""
    while waited < allowed:
        if has_input(TICK_SECONDS):
            if not (more := os.read(0, 65536)):
                return
            *lines, unread = (unread + more).split(b"\n")
            allowed, waited = float(lines[-1]) if lines else allowed, 0
        elif not is_suspended(pid):
            waited += TICK_SECONDS
    with suppress(OSError):
        os.write(2, f"Timeout ({allowed:g} s without progress)!\n".encode())
    os.kill(pid, trace_signal)
    time.sleep(TICK_SECONDS)
    os.write(1, b"!")
    time.sleep(TICK_SECONDS)
    for _ in range(round(TRACEBACK_SECONDS / TICK_SECONDS)):
        if os.getppid() != pid:
            return
        time.sleep(TICK_SECONDS)
    os.kill(pid, signal.SIGKILL)


if __name__ == "__main__":
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR2):  # these are meant for the rank
        signal.signal(number, signal.SIG_IGN)
    watch_heartbeats(*map(int, sys.argv[1:]))
