"""Checksums and validation for the JSON records whose numbers determine results.

These are a store's records and a model's card. A wrong number in one would give a wrong result
without any error. Records that srdbm 0.1 wrote have no checksum, and are only validated.
"""

import difflib
import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from srdbm_dist.errors import UserError, brief
from srdbm_dist.utils.files import json_digest, read_json, write_json

CHECKSUM = "checksum"
_MAX_QUOTE_LENGTH = 200

RecordT = TypeVar("RecordT", bound=BaseModel)


def with_checksum(content: Mapping[str, Any]) -> dict[str, Any]:
    """Return a record with a hash of its other values, which ignores spaces and the keys' order."""
    values = {key: value for key, value in content.items() if key != CHECKSUM}
    return values | {CHECKSUM: json_digest(values)}


def write_record(path: Path, content: Mapping[str, Any]) -> None:
    """Write a record to a JSON file atomically, with its checksum."""
    write_json(path, with_checksum(content))


def read_record(path: Path, model: type[RecordT], cure: str) -> tuple[RecordT, dict[str, Any]]:
    """Read and validate a record's JSON file, and return the record with the file's raw content.

    Args:
        path: The file.
        model: The class that gives the record's keys, with their types and ranges.
        cure: What to do about a damaged file, in whole sentences, for the error message.

    Raises:
        UserError: If the file cannot be read, a value is invalid, or the checksum does not match.
    """
    try:
        content = read_json(path)
    except (OSError, ValueError) as error:
        raise damaged_record_error(path, brief(error), cure) from None
    return validate_record(path, content, model, cure), content


def validate_record(path: Path, content: Any, model: type[RecordT], cure: str) -> RecordT:
    """Validate the parsed content of a record's file, as `read_record` does, and return it."""
    try:
        record = model.model_validate(content)
    except ValidationError as error:  # before the checksum, as this error can name the key
        problem = error.errors()[0]
        key, reason = ".".join(map(str, problem["loc"])), problem["msg"]
        reason = reason.removeprefix("Value error, ")
        raise damaged_record_error(path, f"{key}: {reason}" if key else reason, cure) from None
    if CHECKSUM in content:
        if content[CHECKSUM] != with_checksum(content)[CHECKSUM]:
            raise damaged_record_error(path, "it does not match its checksum", cure)
    elif misspelt := _find_misspelt_key(content, record.model_dump(mode="json") | {CHECKSUM: None}):
        raise damaged_record_error(path, f"the key {misspelt} is misspelt", cure)
    return record


def damaged_record_error(path: Path, problem: str, cure: str) -> UserError:
    """Return the error for a record that cannot be trusted, with the problem and its cure."""
    problem = textwrap.shorten(problem, _MAX_QUOTE_LENGTH, placeholder="…")
    return UserError(f"{path} is damaged, or was edited ({problem}). {cure}")


def _find_misspelt_key(content: Any, known: Any) -> str | None:
    """Find an unknown key that resembles a missing one, whose default would be taken in silence."""
    if not (isinstance(content, dict) and isinstance(known, dict)):
        return None
    for key, value in content.items():
        if key in known:
            if inner := _find_misspelt_key(value, known[key]):
                return f"{key}.{inner}"
        elif difflib.get_close_matches(key, known.keys() - content.keys(), cutoff=0.75):
            return str(key)
    return None
