"""Reading the names of labels from the setting `input.label_names`, or from the table it names."""

import csv
import re
from collections.abc import Iterator
from pathlib import Path

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.data.entries import clean_name, normalise_heading
from srdbm_dist.errors import UserError
from srdbm_dist.utils.text_files import read_text

_PAIR = re.compile(r"\s*([0-9]+)\s*=(.*)", re.DOTALL)
_VALUE_HEADINGS = ("index", "label", "value", "id")
# A FreeSurfer colour table has a value, a name and four numbers on each line.
_COLOUR_TABLE_LINE = re.compile(r"\s*([0-9]+)\s+(\S+)(?:\s+[0-9]+){4}\s*(?:#.*)?")


def read_label_names(options: InputConfig) -> dict[int, str] | None:
    """Return the names that `input.label_names` gives, by label, or None if the key is not set.

    Raises:
        UserError: A table cannot be read, a label is not a whole number, or a label has two names.
    """
    if options.label_names is None:
        return None
    names: dict[int, str] = {}
    for item in options.label_names:
        pair = _PAIR.fullmatch(item)
        rows = [("input.label_names", pair[1], pair[2])] if pair else _read_table(item, options)
        for origin, value, text in rows:
            name = clean_name(text)
            if not (re.fullmatch("[0-9]{1,10}", value.strip()) and name):
                raise UserError(
                    f"{origin}: {value!r} and {text!r} are not a label and its name. Give a whole "
                    "number from 0, and some text."
                )
            if names.setdefault(int(value), name) != name:
                raise UserError(
                    f"{origin}: the label {int(value)} is named both {names[int(value)]!r} and "
                    f"{name!r}. Keep one."
                )
    return dict(sorted(names.items()))


def _read_table(name: str, options: InputConfig) -> Iterator[tuple[str, str, str]]:
    """Yield the place, the value and the name of each row of a table of labels."""
    path = Path(name).expanduser()
    if not path.is_file():
        raise UserError(
            f"input.label_names: {name!r} is neither a file nor a label with its name. Give a "
            "table such as dseg.tsv, or names as in input.label_names=1=lesion,2=oedema."
        )
    lines = [
        (f"{path}, line {number}", line)
        for number, line in enumerate(read_text(path, options.encoding).split("\n"), 1)
        if line.strip("\t,; ") and not line.lstrip().startswith("#")
    ]
    colours = [(origin, _COLOUR_TABLE_LINE.fullmatch(line)) for origin, line in lines]
    if colours and all(match for _, match in colours):
        yield from ((origin, match[1], match[2]) for origin, match in colours if match)
        return
    for delimiter in "\t,;" if lines else "":
        first, *rows = (
            next(csv.reader([line[:65536]], delimiter=delimiter, skipinitialspace=True))
            for _, line in lines
        )
        header = [normalise_heading(cell) for cell in first]
        key = next((heading for heading in _VALUE_HEADINGS if heading in header), None)
        if key and "name" in header:
            for (origin, _), cells in zip(lines[1:], rows, strict=True):
                row = dict(zip(header, cells, strict=False))
                yield origin, row.get(key, ""), row.get("name", "")
            return
    raise UserError(
        f"{path}, which input.label_names gives, has no header with the columns index and name. "
        "Add that line, or give a FreeSurfer colour table."
    )
