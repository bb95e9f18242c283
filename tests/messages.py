"""Find the keys, files and numbers that a message names, whatever its wording."""

import re


def lines_naming(text, *names):
    """Return the lines of `text` that hold all of `names`, in any order.

    A name is a string, or a number, which does not match inside a longer number or word.
    """
    patterns = [
        re.escape(name) if isinstance(name, str) else rf"(?<![\w.-]){name:g}(?!\w|\.\d)"
        for name in names
    ]
    return [line for line in text.splitlines() if all(re.search(p, line) for p in patterns)]


def mentions(text, *terms):
    """Tell whether `text` holds every term, each as a whole word or number, in any order."""
    return all(re.search(rf"(?<![\w.]){re.escape(str(term))}(?!\w|\.\w)", text) for term in terms)


def has_line(text, *terms):
    """Tell whether a single line of `text` mentions every term."""
    return any(mentions(line, *terms) for line in text.splitlines())


def warnings_in(output):
    """Return the lines of a command's output that are warnings."""
    return [line for line in output.splitlines() if line.startswith("Warning")]
