"""The values that some presets had in srdbm 0.1, with which work from that release continues."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

from srdbm_dist.config.loading import ADDED_RECIPE_KEYS, format_override, load_config
from srdbm_dist.config.method_specs import family_of, get_method_spec
from srdbm_dist.config.schema import Config
from srdbm_dist.utils.console import log

_FAST_LARGE = {
    "network.width": 128,
    "network.blocks": 10,
    "network.fine_width": 48,
    "network.fine_blocks": 3,
    "train.crop": 80,
    "train.crop_depth": 80,
    "train.lr": 1e-3,
    "train.muon_decay": 0.0,
}
_ANY_SPACING = {
    **ADDED_RECIPE_KEYS,
    "acquisition.max_spacing": 7.5,
    "network.blocks": 4,
    "network.fine_blocks": 2,
    "train.lr": 1.5e-3,
    "train.muon_decay": 0.6,
}
# For each revised preset, the earlier value of every key that has changed.
EARLIER_VALUES: dict[str, dict[str, Any]] = {
    "fast-large": _FAST_LARGE,
    "bridge-large": _FAST_LARGE,
    "any-spacing-large": {
        **_ANY_SPACING,
        "network.width": 192,
        "network.blocks": 8,
        "network.fine_width": 64,
        "train.lr": 1e-3,
        "train.muon_decay": 0.3,
    },
    "any-spacing": _ANY_SPACING,
    "any-spacing-bridge": _ANY_SPACING,
}


def keep_earlier_values(config: Config, recorded: Mapping[str, Any], folder: Path) -> Config:
    """Give settings their preset's earlier values, if a folder was started with those.

    The same command then continues the folder's work, although its preset has been revised.

    Args:
        config: The settings that are asked for now.
        recorded: The settings that the folder was started with, by dotted key.
        folder: The folder of the run or sweep, for the warning.
    """
    # A sweep from before a key was added has no record of that key.
    earlier = find_earlier_values(config, {**ADDED_RECIPE_KEYS, **recorded} if recorded else {})
    if earlier:
        _warn_once(folder.absolute(), ", ".join(map(format_override, earlier, earlier.values())))
    return with_values(config, earlier)


def find_earlier_values(config: Config, recorded: Mapping[str, Any]) -> dict[str, Any]:
    """Return the recorded values that differ from `config` only because a preset was revised.

    Args:
        config: The settings that are asked for now.
        recorded: The settings of earlier work, by dotted key.
    """
    now, method, found = config.flat(), get_method_spec(config), []
    for preset, values in EARLIER_VALUES.items():
        if not any(
            recorded.get(key, now[key]) == value != now[key] for key, value in values.items()
        ):
            continue  # there is nothing to keep, so the preset need not be read
        revised = load_config(preset).flat()
        # Another family's method takes these keys from a preset of its own, if it has one.
        if method.recipes and method.family_name != family_of(revised["method.name"]):
            continue
        # A key with any other value was set by the user, and is compared as usual.
        earlier = {
            key: value
            for key, value in values.items()
            if key in recorded and now[key] == revised[key] != value
        }
        if earlier.items() <= recorded.items():
            found.append(earlier)
    return max(found, key=len, default={})  # related presets share some of their changes


def with_values(config: Config, values: Mapping[str, Any]) -> Config:
    """Return a copy of the settings with other values for some dotted keys."""
    for key, value in values.items():
        section, _, name = key.partition(".")
        config = config.changed(section, **{name: value})
    return config


@cache  # a sweep loads the settings of many trials
def _warn_once(folder: Path, settings: str) -> None:
    """Tell the user which earlier values a folder keeps."""
    log.warning(
        "%s was started before its preset was revised, and keeps %s. For the new values, choose "
        "another --out.",
        *(folder, settings),
    )
