"""Layers a preset or a file, then `key=value` overrides, over the defaults."""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from srdbm_dist.config.method_specs import DESCRIPTIONS, MODEL_SELECTING_KEYS, family_of, find_spec
from srdbm_dist.config.parsing import known_settings, parse_yaml, read_yaml, validated
from srdbm_dist.config.schema import Config, name_conflict
from srdbm_dist.config.sections import RUN_LENGTH_KEYS
from srdbm_dist.config.yaml_limits import MOST_FILES_EXTENDED
from srdbm_dist.errors import UserError
from srdbm_dist.utils.files import without_format_version
from srdbm_dist.version import presets_folder

DEFAULT_PRESET = "fast"

_RUN_LENGTHS = {f"train.{key}" for key in RUN_LENGTH_KEYS}
# A preset's values for these were chosen for its own method, and give way to another's.
RECIPE = re.compile(
    r"(method|network|sample)\..*|train\.(global_batch|crop|crop_depth|foreground_crops|shifts|flips"
    r"|optimiser|lr|betas|(weight_|muon_)?decay|clip_norm|ema_.*|warmup_steps|decay_start|halve_at"
    r"|predict_in_tiles)"
)


class Layer(NamedTuple):
    origin: object
    settings: dict[str, Any]
    variant: str | None = None
    is_preset: bool = False


def _presets() -> dict[str, Path]:
    return {path.stem: path for path in presets_folder().rglob("*.yaml")}


def preset_names() -> list[str]:
    return sorted(_presets())


def load_config(
    source: str | Path | None = DEFAULT_PRESET, overrides: Iterable[str] = ()
) -> Config:
    """Reads a preset name or a YAML file (None for the bare defaults) and applies `overrides`.

    >>> load_config("tiny", ["train.steps=500", "data.factor=[3,3,2]"]).train.steps
    500
    """
    return merged(_with_recipe([*layers_of(source), override_layer(overrides)]))


def layers_of(source: str | Path | None) -> list[Layer]:
    return [] if source is None else _file_layers(str(source), Path(), ())


def override_layer(overrides: Iterable[str]) -> Layer:
    given = dict(_parse_override(text) for text in overrides)
    return Layer("the command line", known_settings(Config, given, "the command line"))


def as_override(key: str, value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
    return f"{key}={text}"


def merged(layers: list[Layer]) -> Config:
    flat: dict[str, Any] = {}
    origins: dict[str, object] = {}
    for origin, settings, *_ in layers:
        # train.steps=2 replaces a preset's train.epochs rather than competing with it.
        if any(settings.get(key) is not None for key in _RUN_LENGTHS):
            flat = {key: value for key, value in flat.items() if key not in _RUN_LENGTHS}
        # Likewise, `-c fast network.step_width=16` chooses another model than the preset names.
        if "method.name" in flat and settings.keys() & set(MODEL_SELECTING_KEYS):
            flat["method.name"] = family_of(flat["method.name"])
        flat |= settings
        origins |= dict.fromkeys(settings, origin)
    config = validated(Config, flat, origins)
    if conflict := name_conflict(flat.get("method.name", config.method.name), config):
        raise UserError(f"In {origins['method.name']}, {conflict}.")
    return config


def _method_of(layers: list[Layer]) -> str:
    names = [each.settings["method.name"] for each in layers if "method.name" in each.settings]
    return str(names[-1]) if names else Config().method.name


def _with_recipe(layers: list[Layer]) -> list[Layer]:
    """A method other than the preset's brings its own network and optimiser, in the same variant.

    The preset still says what data to use and how long to train, and the user's keys all stand.
    """
    presets, method = [layer for layer in layers if layer.is_preset], _method_of(layers)
    spec, presets_method = find_spec(method), _method_of(presets)
    if not (spec and spec.recipes) or method in (presets_method, family_of(presets_method)):
        return layers
    variant = next((layer.variant for layer in reversed(layers) if layer.variant), "published")
    rest = [
        Layer(origin, {key: value for key, value in settings.items() if not RECIPE.fullmatch(key)})
        for origin, settings, *_ in presets
    ]
    recipe = _file_layers(spec.recipes.get(variant) or spec.recipes["published"], Path(), ())
    adjusted = Layer(f"the recipe of {method}", dict(spec.recipe_overrides))
    return [*recipe, adjusted, *rest, *layers[len(presets) :]]


def _file_layers(name: str, base: Path, seen: tuple[Path, ...]) -> list[Layer]:
    path = _presets().get(name, base / name).expanduser()
    if not path.is_file():
        raise UserError(
            f"{name} is neither a YAML file nor a preset. Presets: {', '.join(preset_names())}."
        )
    if path.resolve() in seen:
        raise UserError(f"{path} extends itself. Remove the loop of `extends` lines.")
    if len(seen) > MOST_FILES_EXTENDED:
        raise UserError(
            f"{seen[0]} extends more than the limit of {MOST_FILES_EXTENDED} files. Join some."
        )
    tree = read_yaml(path)
    if "format_version" in tree:  # a run's own config.yaml
        tree = without_format_version(tree, path)
        tree.pop("code_version", None)
    parent, variant = tree.pop("extends", None), tree.pop("variant", None)
    variants = sorted({name for each in DESCRIPTIONS for name in each.recipes})
    if variant not in (None, *variants):
        raise UserError(f"In {path}, variant must be one of: {', '.join(variants)}.")
    layers = _file_layers(str(parent), path.parent, (*seen, path.resolve())) if parent else []
    is_preset = path.resolve().is_relative_to(presets_folder().resolve())
    return [*layers, Layer(path, known_settings(Config, tree, path), variant, is_preset)]


def _parse_override(text: str) -> tuple[str, Any]:
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise UserError(f"Unexpected argument {text!r}. Settings are written key=value.")
    # Anything but a list or a null is text: patterns such as *T1* are not valid YAML.
    is_yaml = value in ("", "null", "None") or (value.startswith("[") and value.endswith("]"))
    return key, parse_yaml(value, f"The value of {key}") if is_yaml else value
