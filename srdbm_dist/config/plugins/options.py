"""Checking and converting the settings `network.options.*` by the signature of a plugin's code."""

import difflib
import inspect
import json
import re
import sys
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from srdbm_dist.config.plugins.importing import PluginError

OPTIONS_PREFIX = "network.options."
# A network's builder first takes the two numbers of channels, and a method its two settings.
_FIXED_ARGUMENTS = 2
# Python reads .5 and 5. as numbers, and JSON does not.
_DECIMAL = re.compile(r"[+-]?(\d+\.\d*|\.\d+)([eE][+-]?\d+)?")


def convert_options(
    function: Callable[..., Any], subject: str, options: Mapping[str, Any], *, as_json: bool = False
) -> dict[str, Any]:
    """Check options against a function's parameters, and convert each to its parameter's type.

    Args:
        function: The function that builds a network, or the class of a network or a method.
        subject: What messages call the function, such as "the network mine".
        options: The values by name. They may be text, as from the command line.
        as_json: Whether to return the values in JSON's types, for storing them in the settings.

    Raises:
        UserError: If an option is unknown or has the wrong type, or a required one is missing.
    """
    signature = inspect.signature(function)
    fixed = signature.bind_partial(*[None] * _FIXED_ARGUMENTS).arguments
    parameters = {
        name: parameter
        for name, parameter in signature.parameters.items()
        if name not in fixed
        and parameter.kind in (parameter.POSITIONAL_OR_KEYWORD, parameter.KEYWORD_ONLY)
    }
    takes_any = any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())
    converted = {}
    for name, value in options.items():
        if name in fixed or not (name in parameters or takes_any):
            similar = difflib.get_close_matches(name, parameters, n=1)
            hint = f" Did you mean {OPTIONS_PREFIX}{similar[0]}?" if similar else ""
            raise PluginError(
                f"{OPTIONS_PREFIX}{name} is not an option of {subject}.{hint} Its options: "
                f"{', '.join(parameters) or 'none'}.",
                function,
            )
        adapter = _type_adapter(function, parameters.get(name))
        try:
            typed = _convert(adapter, value)
        except ValidationError as error:
            reason, kind = error.errors()[0]["msg"], error.errors()[0]["type"]
            if kind in ("list_type", "tuple_type", "sequence_str"):
                reason = "Write a list in square brackets, as in [4,8]"
            raise PluginError(
                f"{OPTIONS_PREFIX}{name}={value} does not suit {subject}. {reason}.", function
            ) from None
        converted[name] = adapter.dump_python(typed, mode="json") if as_json else typed
    for name, parameter in parameters.items():
        if parameter.default is parameter.empty and name not in options:
            raise PluginError(
                f"Set {OPTIONS_PREFIX}{name}, which has no default in {subject}.", function
            )
    return converted


def _type_adapter(
    function: Callable[..., Any], parameter: inspect.Parameter | None
) -> TypeAdapter[Any]:
    """Return the validator of a parameter's annotation, or else of its default's type."""
    if parameter is None:
        return TypeAdapter(Any)
    annotation = parameter.annotation
    if isinstance(annotation, str):  # as under `from __future__ import annotations`
        try:
            annotation = eval(annotation, vars(sys.modules[function.__module__]))
        except Exception:  # a name that is imported only for type checkers
            annotation = parameter.empty
    if annotation is parameter.empty:
        kind = type(parameter.default)
        annotation = kind if kind in (bool, int, float, str, tuple) else Any
    try:
        return TypeAdapter(annotation)
    except PydanticUserError:  # a type that no setting can express
        return TypeAdapter(Any)


def _convert(adapter: TypeAdapter[Any], value: Any) -> Any:
    """Convert a value to a type, reading text as a number or a boolean if the type allows that."""
    with suppress(ValidationError):
        return adapter.validate_json(json.dumps(_read_text(value)), strict=True)
    return adapter.validate_python(value)


def _read_text(value: Any) -> Any:
    """Turn text that spells a number or a boolean into that value, also in a list or mapping."""
    if isinstance(value, list | tuple):
        return [_read_text(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _read_text(item) for key, item in value.items()}
    if isinstance(value, str):
        if _DECIMAL.fullmatch(value):
            return float(value)
        with suppress(ValueError):
            is_boolean = value in ("True", "False")
            return json.loads(value.lower() if is_boolean else value, parse_constant=str)
    return value
