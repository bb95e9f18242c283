"""Failures that are explained by their message and need no traceback."""

from collections.abc import Iterable


class SrdbmError(Exception):
    """Something went wrong that was not the user's doing."""

    exit_code = 1


class UserError(SrdbmError):
    """A mistake in the input. The message names the file or key, and the cure."""

    exit_code = 2


class OutOfMemory(UserError):
    """Not even the smallest piece of the work fits."""


class NotFinite(SrdbmError):
    """A network gave NaN or infinity."""


class Interrupted(SrdbmError):
    """Work stopped on request, with its progress saved."""


def bullets(lines: Iterable[object], most: int | None = None) -> str:
    """An indented list to append to a message."""
    shown = list(lines)
    if most is not None and len(shown) > most:
        shown[most:] = [f"and {len(shown) - most:,} more"]
    return "".join("\n  - " + str(line).replace("\n", "\n  ") for line in shown)


def brief(error: BaseException) -> str:
    """The first line of a library's error, which often runs to pages."""
    lines = str(error).strip().splitlines()
    return lines[0][:300] if lines else type(error).__name__


def describe(error: BaseException) -> str:
    return (
        str(error) if isinstance(error, SrdbmError) else f"{type(error).__name__}: {brief(error)}"
    )
