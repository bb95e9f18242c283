"""Limits on the size and nesting of YAML settings, which are checked before a file is loaded.

Without the limits, a few lines of YAML aliases could expand to billions of values.
"""

from dataclasses import dataclass

import yaml

from srdbm_dist.errors import UserError

MAX_BYTES = 2**20
MAX_DEPTH = 32
MAX_VALUES = 10_000
MAX_FILES_EXTENDED = 32


@dataclass
class _NodeSize:
    """The size of a YAML node and everything inside it, with aliases expanded.

    Attributes:
        values: The number of scalars and collections, including the node itself.
        characters: The total length of the scalars.
        depth: The number of levels of nesting below the node.
        anchor: The name by which aliases refer to the node, if it has one.
    """

    values: int = 1
    characters: int = 0
    depth: int = 0
    anchor: str | None = None

    def add(self, inner: "_NodeSize") -> None:
        """Add the size of a child node to this node's size."""
        self.values += inner.values
        self.characters += inner.characters
        self.depth = max(self.depth, inner.depth + 1)


def check_limits(text: str, origin: object) -> None:
    """Raise UserError if a YAML document is too large or too deeply nested.

    The document is measured as if its aliases were expanded, but without building it.

    Args:
        text: The YAML document.
        origin: Where the text came from, such as a path, for the error message.
    """
    anchored: dict[str | None, _NodeSize] = {}
    open_collections, total = [_NodeSize()], _NodeSize(values=0)
    for event in yaml.parse(text, yaml.BaseLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            open_collections.append(_NodeSize(anchor=event.anchor))
            node = _NodeSize()
        elif isinstance(event, yaml.CollectionEndEvent):
            closed = open_collections.pop()
            anchored[closed.anchor] = closed
            open_collections[-1].add(closed)
            continue
        elif isinstance(event, yaml.ScalarEvent):
            node = anchored[event.anchor] = _NodeSize(characters=len(event.value))
            open_collections[-1].add(node)
        elif isinstance(event, yaml.AliasEvent):
            node = anchored.get(event.anchor, _NodeSize())  # the loader refuses an unknown one
            open_collections[-1].add(node)
        else:
            continue
        total.add(node)
        if excess := _exceeded_limit(total, len(open_collections) - 1 + node.depth):
            raise UserError(f"{origin} {excess}. Is it the right file? If so, make it simpler.")


def _exceeded_limit(total: _NodeSize, depth: int) -> str | None:
    """Return a phrase that names the limit that a document exceeds, or None if it exceeds none."""
    if depth > MAX_DEPTH:
        return f"is nested deeper than the limit of {MAX_DEPTH} levels"
    if total.values > MAX_VALUES:
        return f"is over the limit of {MAX_VALUES:,} values, with its aliases written out"
    if total.characters > MAX_BYTES:
        return f"is over the limit of {MAX_BYTES >> 20} MiB, with its aliases written out"
    return None
