"""Terminal output for commands: the package's logger, error reporting and progress bars.

Where there is no terminal, as in a Slurm job, a progress bar is replaced by periodic log lines.
"""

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
from srdbm_dist.utils.system import reduce_garbage_collection

log = logging.getLogger("srdbm")

SECONDS_BETWEEN_LINES = 15


def _format_record(record: logging.LogRecord, *, timestamps: bool) -> str:
    """Format a log record as one line, with a prefix for warnings and an optional timestamp."""
    stamp = time.strftime("%Y-%m-%d %H:%M:%S ") if timestamps else ""
    level = "Warning: " if record.levelno >= logging.WARNING else ""
    return f"{stamp}{level}{record.getMessage()}"


class _StderrHandler(logging.Handler):
    """A log handler that writes to whichever stream is `sys.stderr` at the time of each record.

    A live progress bar replaces `sys.stderr`, so that log lines appear above the bar.
    """

    def __init__(self, timestamps: bool) -> None:
        super().__init__()
        self.timestamps = timestamps

    def emit(self, record: logging.LogRecord) -> None:
        """Print a log record to standard error."""
        try:
            print(_format_record(record, timestamps=self.timestamps), file=sys.stderr, flush=True)
        except OSError:  # a full disk or a closed pipe must not end the work being logged
            self.handleError(record)


def show_log(*, timestamps: bool = False) -> None:
    """Send srdbm's log messages, from level INFO upwards, to standard error.

    Args:
        timestamps: Whether to start each line with the date and time.
    """
    log.handlers = [_StderrHandler(timestamps)]
    log.setLevel(logging.INFO)
    log.propagate = False


class _FileHandler(logging.Handler):
    """A log handler that appends timestamped lines to a file, and ignores write errors."""

    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path = path

    def emit(self, record: logging.LogRecord) -> None:
        """Append a log record to the file."""
        self.write(_format_record(record, timestamps=True))

    def write(self, line: str) -> None:
        """Append a line to the file, unless standard error is already redirected to that file."""
        with suppress(OSError), self.path.open("a", errors="backslashreplace") as file:
            if not os.path.sameopenfile(file.fileno(), 2):
                print(line, file=file)


@contextmanager
def log_to_file(path: Path) -> Iterator[None]:
    """Copy log messages, and any exception raised, to a file while the `with` block runs.

    An `SrdbmError` is written as its message, and any other exception with its traceback. The
    exception is then raised again. Nothing is copied if standard error already goes to the file.
    """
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
def command_context() -> Iterator[None]:
    """Run a `with` block as a command-line program that shows its log and exits on known errors.

    An `SrdbmError`, or an `OSError` that names a file, is printed without a traceback. The exit
    status is 2 for a user's mistake or a denied permission, and 1 for the other such failures.
    """
    show_log()
    reduce_garbage_collection()
    if isinstance(sys.stdout, io.TextIOWrapper):  # clusters often run in an ASCII locale
        sys.stdout.reconfigure(errors="backslashreplace")
    # srdbm only draws into files. A notebook sets a back end that this Python may lack, and
    # matplotlib then refuses to be imported.
    backend = os.environ.pop("MPLBACKEND", None)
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
    finally:
        if backend is not None:
            os.environ["MPLBACKEND"] = backend


def warn(warnings: Iterable[str]) -> None:
    """Log each of the given messages as a warning."""
    for warning in warnings:
        log.warning("%s", warning)


@contextmanager
def show_progress(title: str, *, visible: bool = True) -> Iterator[Callable[[float, str], None]]:
    """Show a task's progress as a bar on a terminal, or as periodic log lines elsewhere.

    Args:
        title: The name of the task, shown before the bar or the percentage.
        visible: Whether to show anything.

    Yields:
        A function to call with the fraction done, from 0 to 1, and a few words of detail.
    """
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
