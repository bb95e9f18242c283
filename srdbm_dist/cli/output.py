"""Printing of command results as JSON or as tables, and keeping other text off standard output."""

import json
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from typing import Any


@contextmanager
def redirect_stdout_to_stderr(enabled: bool = True) -> Iterator[None]:
    """Redirect standard output to standard error for the duration of a `with` block.

    The redirection also covers native libraries and child processes, so that standard output holds
    only the command's result.

    Args:
        enabled: False leaves standard output as it is.
    """
    if not enabled:
        yield
        return
    sys.stdout.flush()
    original_stdout = os.dup(1)
    os.dup2(2, 1)
    try:
        with redirect_stdout(sys.stderr):
            yield
    finally:
        sys.stdout.flush()
        os.dup2(original_stdout, 1)
        os.close(original_stdout)


def print_json(content: Any) -> None:
    """Print a value as indented JSON, writing paths and other non-JSON objects as strings."""
    print(json.dumps(content, indent=1, default=str))


def print_table(rows: Sequence[Sequence[str]]) -> None:
    """Print rows of text as a table with left-aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        cells = (cell.ljust(width) for cell, width in zip(row, widths, strict=True))
        print("  ".join(cells).rstrip())
