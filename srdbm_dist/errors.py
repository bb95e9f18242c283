"""The exceptions that srdbm raises, and helpers that format error messages.

Each exception's message explains the failure, so commands print it without a traceback. The
exceptions are public API; the helper functions are not.
"""

from collections.abc import Iterable


class SrdbmError(Exception):
    """The base class of all failures that srdbm explains in a message.

    This class itself is raised for a failure that is not the user's mistake.

    Attributes:
        exit_code: The status with which a command exits after printing the message.

    Example:
        >>> try:
        ...     model = srdbm_dist.load_model("study/run")
        ... except SrdbmError as error:
        ...     print(error)
    """

    exit_code = 1


class UserError(SrdbmError):
    """A mistake in the user's files, settings or arguments.

    The message names the file or key, and the cure. A command exits with status 2.
    """

    exit_code = 2


class OutOfMemory(UserError):
    """An error raised when a computation, such as one training sample, does not fit in memory.

    It is a `UserError`, because other settings or another device can cure it.
    """


class NotFinite(SrdbmError):
    """An error raised when a network's prediction contains NaN or infinite values."""


class Interrupted(SrdbmError):
    """An exception raised when work stops early on request, with its progress saved.

    Repeating the same call or command continues the work.
    """


def bullets(lines: Iterable[object], limit: int | None = None) -> str:
    """Format items as an indented bullet list to append to a message.

    Args:
        lines: The items. Each starts on a new line, including the first.
        limit: The most items to show. Any others are counted in a final "and N more".
    """
    shown = list(lines)
    if limit is not None and len(shown) > limit:
        shown[limit:] = [f"and {len(shown) - limit:,} more"]
    return "".join("\n  - " + str(line).replace("\n", "\n  ") for line in shown)


def brief(error: BaseException) -> str:
    """Return the first line of an exception's message, cut to 300 characters.

    A library's message often runs to pages. If the message is empty, the name of the exception's
    type is returned.
    """
    lines = str(error).strip().splitlines()
    return lines[0][:300] if lines else type(error).__name__


def describe(error: BaseException) -> str:
    """Return text that describes any exception to the user, without a traceback.

    An `SrdbmError` gives its whole message. Any other exception gives its type and the first line
    of its message.
    """
    return (
        str(error) if isinstance(error, SrdbmError) else f"{type(error).__name__}: {brief(error)}"
    )
