"""From YAML to validated models, with errors that name the key."""

import difflib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError

from srdbm_dist.config.yaml_limits import MOST_BYTES, check_limits
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.utils.text_files import read_text

_NULLS = ("", "~", "null", "Null", "NULL", "None")
_MOST_EXPLAINED = 10
_LONGEST_QUOTE = 200


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


SectionT = TypeVar("SectionT", bound=Section)


class _TextLoader(yaml.BaseLoader):
    """Leaves scalars as text for the schema to type.

    YAML's own guesses turn 010 into 8 and 12:00:00 into 43200, and leave 2e-4 a string.
    """

    def construct_scalar(self, node: Any) -> Any:
        return None if node.style is None and node.value in _NULLS else node.value

    def construct_mapping(self, node: Any, deep: bool = False) -> dict[Any, Any]:
        seen = set()
        for key, _ in node.value:
            if str(key.value) in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"the key {key.value} is there twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def parse_yaml(text: str, origin: object) -> Any:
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
    content = parse_yaml(read_text(path, most_bytes=MOST_BYTES), path)
    if content is None:
        raise UserError(f"{path} is empty. Put settings in it, or leave it out.")
    if not isinstance(content, dict):
        raise UserError(f"{path} must hold `key: value` lines, with a space after each colon.")
    return content


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """{"a": {"b": 1}} becomes {"a.b": 1}."""
    flat: dict[str, Any] = {}
    for key, value in tree.items():
        name = f"{prefix}{key}"
        flat |= flatten(value, name + ".") if isinstance(value, Mapping) else {name: value}
    return flat


def nest(flat: Mapping[str, Any]) -> dict[str, Any]:
    tree: dict[str, Any] = {}
    for key, value in flat.items():
        *parents, leaf = key.split(".")
        branch = tree
        for parent in parents:
            branch = branch.setdefault(parent, {})
        branch[leaf] = value
    return tree


def keys_of(model: type[Section], prefix: str = "") -> Iterator[str]:
    for name, field in model.model_fields.items():
        if isinstance(field.annotation, type) and issubclass(field.annotation, Section):
            yield from keys_of(field.annotation, f"{prefix}{name}.")
        else:
            yield prefix + name


def known_settings(model: type[Section], tree: Mapping[str, Any], origin: object) -> dict[str, Any]:
    """The dotted settings in `tree`. Unknown keys are refused with the nearest valid one."""
    valid = list(keys_of(model))
    sections = {key.rpartition(".")[0] for key in valid}
    flat = {k: v for k, v in flatten(tree).items() if not (k in sections and v is None)}
    if unknown := [_shortened(key) for key in flat if key not in valid]:
        explained, others = unknown[:_MOST_EXPLAINED], unknown[_MOST_EXPLAINED:]
        lines = [f"Unknown key {key}. Did you mean {_nearest(key, valid)}?" for key in explained]
        more = [f"And {len(others):,} more unknown keys."] * bool(others)
        raise UserError(f"In {origin}:{bullets([*lines, *more])}")
    return flat


def _shortened(text: str) -> str:
    return text if len(text) <= _LONGEST_QUOTE else text[:_LONGEST_QUOTE] + "…"


def _nearest(key: str, valid: list[str]) -> str:
    def likeness(candidate: str) -> float:
        forms = (candidate, candidate.rpartition(".")[2])
        return max(difflib.SequenceMatcher(None, key.lower(), form).ratio() for form in forms)

    return max(valid, key=likeness)


def validated(
    model: type[SectionT], flat: Mapping[str, Any], origins: Mapping[str, object]
) -> SectionT:
    """Builds `model`. `origins` says where each key came from, for the error message."""
    try:
        return model.model_validate(nest(flat))
    except ValidationError as error:
        problems: dict[str, str] = {}
        for detail in error.errors()[: 10 * _MOST_EXPLAINED]:
            key = ".".join(part for part in detail["loc"] if isinstance(part, str))
            # A setting with two forms has an error for each, under the form's name.
            key = next((given for given in flat if key.startswith(given + ".")), key)
            reason = detail["msg"].removeprefix("Value error, ")
            quoted = _shortened(repr(flat.get(key)))
            where = f"{key}={quoted} (in {origins[key]}): " if key in flat else ""
            problems[key] = (
                f"{problems[key]}. Or: {reason}" if key in problems and where else where + reason
            )
        raise UserError(f"Invalid settings:{bullets(problems.values())}") from None
