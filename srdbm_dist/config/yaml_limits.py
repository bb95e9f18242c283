"""How large settings may be. A few lines of YAML aliases can stand for billions of values."""

from dataclasses import dataclass

import yaml

from srdbm_dist.errors import UserError

MOST_BYTES = 2**20
MOST_DEPTH = 32
MOST_VALUES = 10_000
MOST_FILES_EXTENDED = 32


@dataclass
class _Size:
    values: int = 1
    characters: int = 0
    depth: int = 0
    anchor: str | None = None

    def add(self, inner: "_Size") -> None:
        self.values += inner.values
        self.characters += inner.characters
        self.depth = max(self.depth, inner.depth + 1)


def check_limits(text: str, origin: object) -> None:
    """Measures the document as if its aliases were written out, without building it."""
    anchored: dict[str | None, _Size] = {}
    unclosed, whole = [_Size()], _Size(values=0)
    for event in yaml.parse(text, yaml.BaseLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            unclosed.append(_Size(anchor=event.anchor))
            met = _Size()
        elif isinstance(event, yaml.CollectionEndEvent):
            closed = unclosed.pop()
            anchored[closed.anchor] = closed
            unclosed[-1].add(closed)
            continue
        elif isinstance(event, yaml.ScalarEvent):
            met = anchored[event.anchor] = _Size(characters=len(event.value))
            unclosed[-1].add(met)
        elif isinstance(event, yaml.AliasEvent):
            met = anchored.get(event.anchor, _Size())  # the loader refuses an unknown one
            unclosed[-1].add(met)
        else:
            continue
        whole.add(met)
        if excess := _excess(whole, len(unclosed) - 1 + met.depth):
            raise UserError(f"{origin} {excess}. Is it the right file? If so, make it simpler.")


def _excess(whole: _Size, depth: int) -> str | None:
    if depth > MOST_DEPTH:
        return f"is nested deeper than the limit of {MOST_DEPTH} levels"
    if whole.values > MOST_VALUES:
        return f"is over the limit of {MOST_VALUES:,} values, with its aliases written out"
    if whole.characters > MOST_BYTES:
        return f"is over the limit of {MOST_BYTES >> 20} MiB, with its aliases written out"
    return None
