"""Log lines, and a progress bar that turns into log lines when there is no terminal."""

import logging
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager

log = logging.getLogger("srdbm")

SECONDS_BETWEEN_LINES = 15


class _StderrHandler(logging.Handler):
    """Looks up stderr for every line, so that lines land above a live progress bar."""

    def __init__(self, timestamps: bool) -> None:
        super().__init__()
        self.timestamps = timestamps

    def emit(self, record: logging.LogRecord) -> None:
        stamp = time.strftime("%Y-%m-%d %H:%M:%S ") if self.timestamps else ""
        level = "Warning: " if record.levelno >= logging.WARNING else ""
        try:
            print(f"{stamp}{level}{record.getMessage()}", file=sys.stderr, flush=True)
        except OSError:  # a full disk or a closed pipe must not end the work being logged
            self.handleError(record)


def show_log(*, timestamps: bool = False) -> None:
    log.handlers = [_StderrHandler(timestamps)]
    log.setLevel(logging.INFO)
    log.propagate = False


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        log.warning("%s", warning)


@contextmanager
def progress(title: str, *, visible: bool = True) -> Iterator[Callable[[float, str], None]]:
    """Yields a function to call with the fraction done and a few words of detail."""
    if not visible:
        yield lambda fraction, detail: None
    elif sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, Progress, TextColumn, TimeRemainingColumn

        with Progress(
            TextColumn(title, markup=False),
            BarColumn(),
            TimeRemainingColumn(elapsed_when_finished=True),
            TextColumn("{task.description}", markup=False),
            console=Console(stderr=True),
            refresh_per_second=2,
        ) as bar:
            task = bar.add_task("", total=1)
            yield lambda fraction, detail: bar.update(task, completed=fraction, description=detail)
    else:
        last_line = time.monotonic()

        def write_line(fraction: float, detail: str) -> None:
            nonlocal last_line
            if fraction >= 1 or time.monotonic() - last_line >= SECONDS_BETWEEN_LINES:
                log.info("%s %3.0f%%  %s", title, 100 * fraction, detail)
                last_line = time.monotonic()

        yield write_line
