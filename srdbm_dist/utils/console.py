"""Log lines, and a progress bar that turns into log lines when there is no terminal."""

import io
import logging
import os
import sys
import time
import traceback
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from srdbm_dist.errors import Interrupted, SrdbmError
from srdbm_dist.utils.system import skip_collection_at_exit

log = logging.getLogger("srdbm")

SECONDS_BETWEEN_LINES = 15


def _line(record: logging.LogRecord, *, timestamps: bool) -> str:
    stamp = time.strftime("%Y-%m-%d %H:%M:%S ") if timestamps else ""
    level = "Warning: " if record.levelno >= logging.WARNING else ""
    return f"{stamp}{level}{record.getMessage()}"


class _StderrHandler(logging.Handler):
    """Looks up stderr for every line, so that lines land above a live progress bar."""

    def __init__(self, timestamps: bool) -> None:
        super().__init__()
        self.timestamps = timestamps

    def emit(self, record: logging.LogRecord) -> None:
        try:
            print(_line(record, timestamps=self.timestamps), file=sys.stderr, flush=True)
        except OSError:  # a full disk or a closed pipe must not end the work being logged
            self.handleError(record)


def show_log(*, timestamps: bool = False) -> None:
    log.handlers = [_StderrHandler(timestamps)]
    log.setLevel(logging.INFO)
    log.propagate = False


class _FileHandler(logging.Handler):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path

    def emit(self, record: logging.LogRecord) -> None:
        self.write(_line(record, timestamps=True))

    def write(self, line: str) -> None:
        with suppress(OSError), self.path.open("a", errors="backslashreplace") as file:
            if not os.path.sameopenfile(file.fileno(), 2):
                print(line, file=file)


@contextmanager
def also_logged(path: Path) -> Iterator[None]:
    """Appends the log to a file too, and a failure, unless standard error goes there already."""
    log.addHandler(handler := _FileHandler(path))
    try:
        yield
    except Exception as error:
        is_explained = isinstance(error, SrdbmError)
        handler.write(f"Error: {error}" if is_explained else traceback.format_exc().rstrip())
        raise
    finally:
        log.removeHandler(handler)


@contextmanager
def as_a_command() -> Iterator[None]:
    """Shows the log, and exits with 2 for a user's mistake and 1 for another explained failure."""
    show_log()
    skip_collection_at_exit()
    if isinstance(sys.stdout, io.TextIOWrapper):  # clusters often run in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        yield
    except SrdbmError as error:
        print(error if isinstance(error, Interrupted) else f"Error: {error}", file=sys.stderr)
        sys.exit(error.exit_code)
    except OSError as error:
        if error.filename is None:
            raise
        print(f"Error: {error.filename}: {error.strerror}.", file=sys.stderr)
        sys.exit(2 if isinstance(error, PermissionError) else 1)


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
