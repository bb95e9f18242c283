"""The watchdog's clock, as a program: PID SIGNAL. Each line of input is an allowance in seconds.

It imports nothing of the package, and ends when its input does.
"""

import os
import select
import signal
import sys
import time
from contextlib import suppress

TICK_SECONDS = 0.5
LAST_WORDS_SECONDS = 5


def is_stopped(pid: int) -> bool:
    with suppress(OSError), open(f"/proc/{pid}/stat", "rb") as file:  # noqa: PTH123
        return file.read().rpartition(b")")[2].split()[0] in (b"T", b"t")
    return False


def has_input(seconds: float) -> bool:
    return bool(select.select([0], [], [], seconds)[0])


def watch(pid: int, trace_signal: int) -> None:
    """Counts ticks and not the clock, so that a suspension of any length costs one tick."""
    allowed, waited, unread = float("inf"), 0.0, b""
    while waited < allowed:
        if has_input(TICK_SECONDS):
            if not (more := os.read(0, 65536)):
                return
            *lines, unread = (unread + more).split(b"\n")
            allowed, waited = float(lines[-1]) if lines else allowed, 0
        elif not is_stopped(pid):
            waited += TICK_SECONDS
    with suppress(OSError):
        os.write(2, f"Timeout ({allowed:g} s without progress)!\n".encode())
    os.kill(pid, trace_signal)
    time.sleep(TICK_SECONDS)
    os.write(1, b"!")
    time.sleep(TICK_SECONDS)
    for _ in range(round(LAST_WORDS_SECONDS / TICK_SECONDS)):
        if os.getppid() != pid:
            return
        time.sleep(TICK_SECONDS)
    os.kill(pid, signal.SIGKILL)


if __name__ == "__main__":
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGUSR2):  # these are meant for the rank
        signal.signal(number, signal.SIG_IGN)
    watch(*map(int, sys.argv[1:]))
