"""Ends a rank that stops making progress, with a stack trace of where it hung.

faulthandler's timer runs without the GIL, so it fires even inside a blocked collective or read.
"""

import faulthandler
import sys

COMPILE_ALLOWANCE = 4  # times as long, for a pass that has to compile


def feed(seconds: float) -> None:
    assert sys.__stderr__ is not None
    faulthandler.dump_traceback_later(seconds, exit=True, file=sys.__stderr__)


def dismiss() -> None:
    faulthandler.cancel_dump_traceback_later()
