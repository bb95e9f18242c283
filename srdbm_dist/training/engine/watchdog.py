"""A watchdog that ends a training process when it hangs, with a stack trace of where it hung.

A separate process, `watchdog_timer.py`, keeps the time. A thread could not act while a hung call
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

from srdbm_dist.config.sections import TrainConfig

COMPILE_ALLOWANCE = 4  # the factor on the time limit for a pass that has to compile

_TRACE_SIGNAL = signal.SIGVTALRM
_timers: list[subprocess.Popen[bytes]] = []  # the running timer process, if any


def reset_watchdog(seconds: float) -> None:
    """Reset the hang watchdog, so that it ends this process unless it is reset within `seconds`.

    The first call starts the watchdog's timer process.
    """
    if not _timers:
        _timers.append(_start_timer())
    assert _timers[0].stdin is not None
    with suppress(BrokenPipeError):  # someone killed the timer, which is no reason to stop
        _timers[0].stdin.write(b"%f\n" % seconds)


def reset_for_first_step(train: TrainConfig) -> None:
    """Reset the hang watchdog before a first pass through a network, which may have to compile."""
    reset_watchdog(train.stall_seconds * (COMPILE_ALLOWANCE if train.compile else 1))


def stop_watchdog() -> None:
    """Stop the hang watchdog's timer process, if it is running."""
    if _timers:
        timer = _timers.pop()
        timer.kill()
        timer.wait()
        assert timer.stdin is not None
        timer.stdin.close()
        faulthandler.unregister(_TRACE_SIGNAL)


def _start_timer() -> subprocess.Popen[bytes]:
    """Start the timer process, and a thread that exits this process when the timer runs out."""
    assert sys.__stderr__ is not None
    faulthandler.register(_TRACE_SIGNAL, sys.__stderr__)
    program = Path(__file__).with_name("watchdog_timer.py")
    command = [sys.executable, "-I", "-S", str(program), str(os.getpid()), str(_TRACE_SIGNAL.value)]
    timer = subprocess.Popen(command, bufsize=0, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def exit_on_timeout() -> None:
        assert timer.stdout is not None
        with timer.stdout:
            if timer.stdout.read(1):
                os._exit(1)

    threading.Thread(target=exit_on_timeout, daemon=True).start()
    return timer
