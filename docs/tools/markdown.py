"""Conversion of docstrings and help texts into the Markdown of the generated reference pages."""

import inspect
import re
from collections.abc import Iterable, Sequence
from typing import Any

import griffe


def one_line(text: str) -> str:
    """Join the wrapped lines of a text into one line."""
    return " ".join(text.split())


def with_links(text: str) -> str:
    """Turn each page's path, such as docs/how-to/train.md, into a link from docs/reference/."""
    return re.sub(r"\bdocs/([\w/-]+/([\w-]+\.md))", r"[\2](../\1)", text)


def table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Return a Markdown table, with the text of each cell on one line."""
    lines = [" | ".join(one_line(cell) for cell in row) for row in (headings, *rows)]
    header, *body = (f"| {line} |" for line in lines)
    return "\n".join([header, "|---" * len(headings) + "|", *body])


def code_block(text: str, language: str) -> str:
    """Return a fenced block of code."""
    return f"```{language}\n{text}\n```"


def docstring_sections(documented: Any) -> dict[str, Any]:
    """Parse an object's Google-style docstring.

    Returns:
        The contents of each section, by griffe's name for its kind, such as "text", "parameters",
        "attributes", "returns" or "raises". An example is under "admonition".
    """
    sections = griffe.parse_google(
        griffe.Docstring(inspect.getdoc(documented) or ""),
        warnings=False,
        returns_multiple_items=False,
        returns_named_value=False,
    )
    return {section.kind.value: section.value for section in sections}
