"""Parsing of YAML settings into validated pydantic models, with errors that name the bad key."""

import copy
import difflib
import functools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, get_origin

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError

from srdbm_dist.config.yaml_limits import MAX_BYTES, check_limits
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.utils.text_files import read_text

_NULLS = ("", "~", "null", "Null", "NULL", "None")
_MAX_KEYS_EXPLAINED = 10
_MAX_QUOTE_LENGTH = 200


class Section(BaseModel):
    """The base class of a group of settings, which is immutable and refuses unknown keys.

    Infinite and NaN values are refused too.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


SectionT = TypeVar("SectionT", bound=Section)


class _TextLoader(yaml.BaseLoader):
    """A YAML loader that leaves scalars as text, so that the settings' schema decides their types.

    YAML's own rules turn 010 into 8 and 12:00:00 into 43200, and leave 2e-4 a string.
    """

    def construct_scalar(self, node: Any) -> Any:
        """Return a YAML scalar as text, or None if it is an unquoted spelling of null."""
        return None if node.style is None and node.value in _NULLS else node.value

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        """Build a dictionary from a YAML mapping, and refuse a key that appears twice."""
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"the key {key.value} is there twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def parse_yaml(text: str, origin: object) -> Any:
    """Parse YAML text into dictionaries and lists whose scalars are strings or None.

    Args:
        text: The YAML document.
        origin: Where the text came from, such as a path, for error messages.

    Raises:
        UserError: If the text is not valid YAML, repeats a key, or exceeds the size limits.
    """
    return copy.deepcopy(_parse_and_cache(text, str(origin)))


@functools.lru_cache(maxsize=128)
def _parse_and_cache(text: str, origin: str) -> Any:
    """Parse YAML text, and keep the result, since a sweep reads the same presets for each trial."""
    try:
        check_limits(text, origin)
        return yaml.load(text, _TextLoader)
    except yaml.MarkedYAMLError as error:
        line = error.problem_mark.line + 1 if error.problem_mark else 1
        cure = "Indent with spaces, not tabs." if "\\t" in str(error.problem) else "Fix the YAML."
        raise UserError(f"{origin}, line {line}: {error.problem}. {cure}") from None
    except yaml.YAMLError as error:
        raise UserError(f"{origin} is not YAML: {' '.join(str(error).split())}") from None


def read_yaml(path: Path) -> dict[str, Any]:
    """Read a YAML settings file into a nested dictionary whose scalars are strings or None.

    Raises:
        UserError: If the file is empty, too large, not valid YAML, or not a mapping.
    """
    content = parse_yaml(read_text(path, most_bytes=MAX_BYTES), path)
    if content is None:
        raise UserError(f"{path} is empty. Put settings in it, or leave it out.")
    if not isinstance(content, dict):
        raise UserError(f"{path} must hold `key: value` lines, with a space after each colon.")
    return content


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Flatten nested mappings to dotted keys, so that {"a": {"b": 1}} becomes {"a.b": 1}."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        name = f"{prefix}{key}"
        flat |= flatten(value, name + ".") if isinstance(value, Mapping) else {name: value}
    return flat


def nest(flat: Mapping[str, Any]) -> dict[str, Any]:
    """Turn dotted keys into nested dictionaries, so that {"a.b": 1} becomes {"a": {"b": 1}}."""
    tree: dict[str, Any] = {}
    for key, value in flat.items():
        *parents, leaf = key.split(".")
        branch = tree
        for parent in parents:
            branch = branch.setdefault(parent, {})
            if not isinstance(branch, dict):
                raise UserError(f"{key} and {parent} cannot both be set. Leave one out.")
        branch[leaf] = value
    return tree


def setting_keys(model: type[Section], prefix: str = "") -> Iterator[str]:
    """Yield the dotted key of every setting in a settings class, including nested sections."""
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Section):
            yield from setting_keys(field.annotation, f"{prefix}{name}.")
        else:
            yield prefix + name


def flatten_known_settings(
    model: type[Section], tree: Mapping[str, Any], origin: object
) -> dict[str, Any]:
    """Flatten parsed settings to dotted keys, and refuse any key that the schema does not have.

    Args:
        model: The settings class that defines the valid keys.
        tree: The settings, nested or with dotted keys. An empty section is ignored.
        origin: Where the settings came from, such as a path, for error messages.

    Returns:
        The values by dotted key. The values are not validated yet.

    Raises:
        UserError: If a key is unknown. The message suggests the most similar valid key.
    """
    valid = list(setting_keys(model))
    sections = {key.rpartition(".")[0] for key in valid}
    # The keys within a mapping, such as network.options, are the user's to choose.
    mappings = tuple(key for key in valid if _is_mapping(model, key))
    flat = {
        k: v for k, v in flatten(tree).items() if not (k in (*sections, *mappings) and v is None)
    }
    for key in flat.keys() & set(mappings):
        raise UserError(f"In {origin}, {key} needs a name after it, as in {key}.NAME=VALUE.")
    prefixes = tuple(f"{key}." for key in mappings)
    if unknown := [_truncate(k) for k in flat if k not in valid and not k.startswith(prefixes)]:
        explained, others = unknown[:_MAX_KEYS_EXPLAINED], unknown[_MAX_KEYS_EXPLAINED:]
        lines = [f"Unknown key {key}. {_suggest_key(key, valid)}" for key in explained]
        if others:
            lines.append(f"And {len(others):,} more unknown keys.")
        raise UserError(f"In {origin}:{bullets(lines)}")
    return flat


def _is_mapping(model: Any, key: str) -> bool:
    """Return whether the setting with a dotted key is a mapping with keys of any name."""
    for name in key.split("."):
        model = model.model_fields[name].annotation
    return get_origin(model) is dict


def _truncate(text: str) -> str:
    """Cut long text to a length that can be quoted in an error message."""
    return text if len(text) <= _MAX_QUOTE_LENGTH else text[:_MAX_QUOTE_LENGTH] + "…"


def _suggest_key(key: str, valid: list[str]) -> str:
    """Return a sentence that says what to write in place of an unknown key."""
    if (parent := key.rpartition(".")[0]) in valid:
        return f"{parent} has no keys within it. Give it a value or a list."
    return f"Did you mean {_most_similar_key(key, valid)}?"


def _most_similar_key(key: str, valid: list[str]) -> str:
    """Return the valid key that most resembles a mistyped key, with or without its section."""

    def similarity(candidate: str) -> float:
        forms = (candidate, candidate.rpartition(".")[2])
        return max(difflib.SequenceMatcher(None, key.lower(), form).ratio() for form in forms)

    return max(valid, key=similarity)


def validate_settings(
    model: type[SectionT], flat: Mapping[str, Any], origins: Mapping[str, object]
) -> SectionT:
    """Build a settings object from dotted keys and values, converting and checking each value.

    Args:
        model: The settings class to build.
        flat: The values by dotted key.
        origins: Where each key was set, such as a file's path, for error messages.

    Raises:
        UserError: If any value is invalid. The message lists each bad key with its origin.
    """
    try:
        return model.model_validate(nest(flat))
    except ValidationError as error:
        problems: dict[str, str] = {}
        for detail in error.errors()[: 10 * _MAX_KEYS_EXPLAINED]:
            key = ".".join(part for part in detail["loc"] if isinstance(part, str))
            # A key with a union type has one error per type, with the type's name appended.
            key = next((given for given in flat if key.startswith(given + ".")), key)
            reason = detail["msg"].removeprefix("Value error, ")
            quoted = _truncate(repr(flat.get(key)))
            where = f"{key}={quoted} (in {origins[key]}): " if key in flat else ""
            problems[key] = (
                f"{problems[key]}. Or: {reason}" if key in problems and where else where + reason
            )
        raise UserError(f"Invalid settings:{bullets(problems.values())}") from None
