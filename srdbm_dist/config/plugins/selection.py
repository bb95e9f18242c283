"""Finding the plugins that some settings need, and checking the settings against those plugins.

These functions work on settings that are not validated yet, by dotted key.
"""

import difflib
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from srdbm_dist.config.method_specs import METHOD_SPECS, find_spec
from srdbm_dist.config.parsing import nest
from srdbm_dist.config.plugins.collecting import installed_plugins
from srdbm_dist.config.plugins.options import OPTIONS_PREFIX, convert_options
from srdbm_dist.config.plugins.plugins import Plugins, describe_metric
from srdbm_dist.config.plugins.record import MethodRecord, PluginRecord
from srdbm_dist.config.plugins.registry import BUILT_IN_NAMES, IN_PROGRAM, Kind
from srdbm_dist.errors import UserError, bullets

LOSSES_PREFIX = "method.losses."


class Selection(NamedTuple):
    """A network, loss, metric or method that a setting names.

    Attributes:
        kind: What is named.
        name: Its registered name.
        key: The setting's dotted key.
    """

    kind: Kind
    name: str
    key: str


def split_names(value: Any) -> list[str]:
    """Return a setting that lists names as a list, splitting text at its commas."""
    names = value.split(",") if isinstance(value, str) else value or ()
    return [str(name).strip() for name in names if name]


def selections(settings: Mapping[str, Any]) -> list[Selection]:
    """List everything that the settings name, and that srdbm itself does not have."""

    def named() -> Iterator[Selection]:
        single: dict[str, Kind] = {
            "method.name": "method",
            "network.name": "network",
            "train.best_metric": "metric",
        }
        for key, value in settings.items():
            if key in single and isinstance(value, str):
                yield Selection(single[key], value, key)
            elif key == "eval.extra_metrics" and isinstance(value, str | list | tuple):
                yield from (Selection("metric", name, key) for name in split_names(value))
            elif key.startswith(LOSSES_PREFIX) and value not in (None, 0, "0", "0.0"):
                yield Selection("loss", key.removeprefix(LOSSES_PREFIX), key)

    return [each for each in named() if each.name not in BUILT_IN_NAMES[each.kind]]


def names_in(record: PluginRecord, kind: Kind) -> list[str]:
    """Return the names of one kind that the files of some plugins register."""
    names = getattr(record, "losses" if kind == "loss" else f"{kind}s")
    return [name for name in names if f"{kind} {name}" not in record.in_program]


def find_plugins(settings: Mapping[str, Any]) -> Plugins:
    """Return the plugins that the settings list, with any installed ones that the settings need.

    Listed files and modules are imported. A copy that a run or a model has kept is not.

    Raises:
        UserError: If a plugin cannot be imported, or a named network or loss is not registered.
    """
    given, wanted = settings.get("plugins"), selections(settings)
    failures: list[str] = []
    if isinstance(given, Plugins):
        plugins = given
    else:
        plugins = Plugins.from_names(split_names(given))
        for entry, module in installed_plugins().items() if _missing(plugins, wanted) else ():
            try:
                candidate = Plugins.from_names([module])
            except UserError as error:  # it may have nothing to do with these settings
                failures.append(f"{entry}: {error}")
                continue
            missing = _missing(plugins, wanted)
            if _missing(candidate, missing) != missing:
                plugins = Plugins.from_names([*plugins.names, module])
    for each in _missing(plugins, wanted):
        # A metric may come from the evaluated model's plugins, and the schema checks the method.
        is_recorded = f"{each.kind} {each.name}" in plugins.record.in_program
        if (each.kind in ("network", "loss") or failures) and not is_recorded:
            raise unknown_name_error(each, plugins.record, failures)
    return _with_program_entries(plugins, wanted)


def unknown_name_error(
    selection: Selection, record: PluginRecord, failures: list[str] | None = None
) -> UserError:
    """Return the error for a name that nothing has registered, with the names that exist."""
    kind, name, key = selection
    known = [*names_in(record, kind), *IN_PROGRAM.entries(kind), *BUILT_IN_NAMES[kind]]
    similar = difflib.get_close_matches(name, known, n=1)
    hint = f" Did you mean {similar[0]}?" if similar else ""
    choices = f"Choose from {', '.join(dict.fromkeys(known))}, or list" if known else "List"
    broken = f"\nThese installed plugins cannot be imported:{bullets(failures)}" if failures else ""
    return UserError(
        f"{key}: no {kind} named {name} is registered.{hint} {choices} the file that registers it, "
        f"as in plugins=[mine.py].{broken}"
    )


def _is_in_program(selection: Selection) -> bool:
    """Return whether the user's own script or notebook has registered something."""
    if selection.kind == "method":
        return any(spec.name == selection.name for spec in METHOD_SPECS)
    return selection.name in IN_PROGRAM.entries(selection.kind)


def _missing(plugins: Plugins, wanted: list[Selection]) -> list[Selection]:
    """Return the selections that neither some plugins' files nor the user's program register."""
    return [
        each
        for each in wanted
        if each.name not in names_in(plugins.record, each.kind) and not _is_in_program(each)
    ]


def _with_program_entries(plugins: Plugins, wanted: list[Selection]) -> Plugins:
    """Add to the plugins' record whatever the settings take from the user's own program."""
    record = plugins.record
    for kind, name, _ in filter(_is_in_program, wanted):
        if name in names_in(record, kind) or f"{kind} {name}" in record.in_program:
            continue
        changes: dict[str, Any] = {"in_program": [*record.in_program, f"{kind} {name}"]}
        if kind == "metric":
            changes["metrics"] = record.metrics | {name: describe_metric(IN_PROGRAM, name)}
        elif kind == "method" and (spec := find_spec(name)):
            changes["methods"] = record.methods | {name: MethodRecord.from_spec(spec)}
        record = record.model_copy(update=changes)
    return replace(plugins, record=record)


def with_typed_options(settings: Mapping[str, Any], plugins: Plugins) -> dict[str, Any]:
    """Return the settings with each `network.options` value converted to its parameter's type.

    The options belong to the network that `network.name` selects, or else to a plugin's method.

    Raises:
        UserError: If the options do not fit that signature, or there is nothing to take them.
    """
    others = {key: value for key, value in settings.items() if not key.startswith(OPTIONS_PREFIX)}
    given = {k.removeprefix(OPTIONS_PREFIX): v for k, v in settings.items() if k not in others}
    network, method = settings.get("network.name"), str(settings.get("method.name"))
    if plugins.refusal:  # the options were converted when the copy was made
        return dict(settings)
    if isinstance(network, str):
        if not (registered := plugins.load().networks.get(network)):
            return dict(settings)  # another program registered it
        function, subject = registered.build, f"the network {network}"
    elif plugins.record.has_method_in_files(method):
        function, subject = plugins.load().methods[method], f"the method {method}"
    elif given and method not in plugins.record.methods:
        raise UserError(
            f"{OPTIONS_PREFIX}{next(iter(given))} is an option of a plugin's network. Select one "
            "with network.name, or leave the key out."
        )
    else:
        return dict(settings)
    typed = convert_options(function, subject, nest(given), as_json=True)
    return others | {OPTIONS_PREFIX + name: value for name, value in typed.items()}
