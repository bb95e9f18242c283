"""Ends a rank that stops making progress, with a stack trace of where it hung.

The time is kept by a process of its own, watchdog_timer.py. A thread cannot act while a hung call
holds the GIL, and faulthandler's timer would count the hours for which Slurm suspended the job.
"""

import faulthandler
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

COMPILE_ALLOWANCE = 4  # times as long, for a pass that has to compile

_TRACE_SIGNAL = signal.SIGVTALRM
_timers: list[subprocess.Popen[bytes]] = []  # one at most


def feed(seconds: float) -> None:
    if not _timers:
        _timers.append(_start())
    assert _timers[0].stdin is not None
    with suppress(BrokenPipeError):  # someone killed the timer, which is no reason to stop
        _timers[0].stdin.write(b"%f\n" % seconds)


def dismiss() -> None:
    if _timers:
        timer = _timers.pop()
        timer.kill()
        timer.wait()
        assert timer.stdin is not None
        timer.stdin.close()
        faulthandler.unregister(_TRACE_SIGNAL)


def _start() -> subprocess.Popen[bytes]:
    assert sys.__stderr__ is not None
    faulthandler.register(_TRACE_SIGNAL, sys.__stderr__)
    program = Path(__file__).with_name("watchdog_timer.py")
    command = [sys.executable, "-I", "-S", str(program), str(os.getpid()), str(_TRACE_SIGNAL.value)]
    timer = subprocess.Popen(command, bufsize=0, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def exit_when_told() -> None:
        assert timer.stdout is not None
        with timer.stdout:
            if timer.stdout.read(1):
                os._exit(1)

    threading.Thread(target=exit_when_told, daemon=True).start()
    return timer
