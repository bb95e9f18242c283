"""Loading of a config from the defaults, a preset or YAML file, and `key=value` overrides.

A preset is a named YAML file of settings that ships with srdbm. Each source of settings is a layer,
and later layers override earlier ones. A method's recipe is the part of a preset that was chosen
for that method: its network, loss, optimiser, batch, crop and sampling.
"""

import json
import re
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple, Self

from srdbm_dist.config.method_specs import METHOD_SPECS, MODEL_SELECTING_KEYS, family_of, find_spec
from srdbm_dist.config.parsing import (
    flatten_known_settings,
    parse_yaml,
    read_yaml,
    validate_settings,
)
from srdbm_dist.config.schema import Config, name_conflict
from srdbm_dist.config.sections import RUN_LENGTH_KEYS
from srdbm_dist.config.yaml_limits import MAX_FILES_EXTENDED
from srdbm_dist.errors import UserError
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import without_format_version
from srdbm_dist.version import presets_folder

DEFAULT_PRESET = "fast"
# As a value in a layer, this restores a key's default, and the key then does not count as given.
USE_DEFAULT = object()

_RUN_LENGTHS = {f"train.{key}" for key in RUN_LENGTH_KEYS}
# The keys of a recipe. A preset's values for them suit only the preset's own method, so they are
# dropped when the user selects another method.
RECIPE = re.compile(
    r"(method|network|sample)\..*|train\.(global_batch|crop|crop_depth|foreground_crops|shifts|flips"
    r"|optimiser|lr|betas|(weight_|muon_)?decay|clip_norm|ema_.*|warmup_steps|decay_start|halve_at"
    r"|predict_in_tiles)"
)


class ConfigLayer(NamedTuple):
    """The settings from one source, such as a preset, a YAML file or the command line.

    Attributes:
        origin: The source's path or description, for error messages.
        settings: The values that the source sets, by dotted key. They are not validated yet.
        variant: The file's `variant` line, such as "small". If `method.name` is changed, this
            selects which of the new method's presets supplies the recipe.
        is_preset: Whether the source is a preset or a model, as opposed to the user's own words.
    """

    origin: object
    settings: dict[str, Any]
    variant: str | None = None
    is_preset: bool = False


class Caveat(NamedTuple):
    """A reason why a model's settings alone do not repeat its training.

    Attributes:
        text: The reason and any cure, in whole sentences.
        is_cured: Says whether the user has applied the cure, given the final settings and the
            checksum of the weights that `--init` names, if any.
    """

    text: str
    is_cured: Callable[[Config, str | None], bool] = lambda *_: False


class ModelSource(str):
    """The name of a model, with its training settings, which can stand in for a preset's name.

    Finding a model is the work of higher layers. They read it once, so a command that loads many
    configs, such as a sweep, is not affected if an alias moves or a checkpoint is replaced.

    Attributes:
        layer: The model's training settings.
        caveats: The reasons why these do not repeat the model, of which no warning has told yet.
    """

    layer: ConfigLayer
    caveats: list[Caveat]

    def __new__(cls, name: str, layer: ConfigLayer, caveats: Iterable[Caveat]) -> Self:
        """Attach a model's settings and their caveats to the model's name."""
        source = super().__new__(cls, name)
        source.layer, source.caveats = layer, list(caveats)
        return source

    def warn_of_caveats(self, config: Config, init_sha256: str | None = None) -> None:
        """Warn once of each caveat that the final settings and the `--init` weights do not cure."""
        for caveat in [each for each in self.caveats if not each.is_cured(config, init_sha256)]:
            log.warning("-c %s does not repeat that model. %s", self, caveat.text)
            self.caveats.remove(caveat)


def _preset_paths() -> dict[str, Path]:
    """Return the path of each preset's YAML file, by the preset's name."""
    return {path.stem: path for path in presets_folder().rglob("*.yaml")}


def preset_names() -> list[str]:
    """List the names of the presets, the ready-made settings files that ship with srdbm.

    Returns:
        The names in alphabetical order. Each works with `load_config` and with `-c`.

    Example:
        >>> "fast" in preset_names()
        True
    """
    return sorted(_preset_paths())


def load_config(
    source: str | Path | None = DEFAULT_PRESET, overrides: Iterable[str] = ()
) -> Config:
    """Load settings from a preset or a YAML file, apply `key=value` overrides, and validate them.

    Overrides take precedence over the preset or file, which takes precedence over the defaults. A
    file may build on a preset or on another file with an `extends` line. If `method.name` selects
    another method than the preset's, the network, loss, optimiser, batch, crop and sampling come
    from the new method's own preset. Keys that the user sets are always kept.

    Args:
        source: The name of a preset (see `preset_names`), the path of a YAML file such as a run's
            `config.yaml`, or None for the bare defaults. For the settings of a trained model, use
            `training_config`.
        overrides: Settings as `key=value` strings with dotted keys, such as "train.lr=1e-3".

    Returns:
        The validated, immutable settings.

    Raises:
        UserError: If the source does not exist or is not valid YAML, a key is unknown, or a value
            is invalid or contradicts another setting.

    Example:
        >>> load_config("tiny", ["train.steps=500", "data.factor=[3,3,2]"]).train.steps
        500
    """
    config = build_config(source, overrides)
    if isinstance(source, ModelSource):
        source.warn_of_caveats(config)
    return config


def build_config(source: str | Path | None, overrides: Iterable[str] = ()) -> Config:
    """Do the work of `load_config`, without warning of a model's caveats."""
    return merge_layers(_apply_method_recipe([*read_layers(source), parse_overrides(overrides)]))


def read_layers(source: str | Path | None) -> list[ConfigLayer]:
    """Read a preset or YAML file, and the files that it extends, as layers of settings."""
    if isinstance(source, ModelSource):
        return [source.layer]
    return [] if source is None else _read_file_layers(str(source), Path(), ())


def parse_overrides(overrides: Iterable[str]) -> ConfigLayer:
    """Parse `key=value` overrides into one layer of settings, and refuse unknown keys."""
    given = dict(_parse_override(text) for text in overrides)
    return ConfigLayer(
        "the command line", flatten_known_settings(Config, given, "the command line")
    )


def format_override(key: str, value: Any) -> str:
    """Format a setting as the `key=value` text that would set it on the command line."""
    text = value if isinstance(value, str) else json.dumps(value, separators=(",", ":"))
    return f"{key}={text}"


def merge_layers(layers: list[ConfigLayer]) -> Config:
    """Merge layers of settings into a validated config, with later layers taking precedence.

    Returns:
        The config, with defaults for the keys that no layer sets.

    Raises:
        UserError: If a value is invalid, or the settings select another model than the one that
            `method.name` names.
    """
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
    flat = {key: value for key, value in flat.items() if value is not USE_DEFAULT}
    config = validate_settings(Config, flat, origins)
    if conflict := name_conflict(flat.get("method.name", config.method.name), config):
        raise UserError(f"In {origins['method.name']}, {conflict}.")
    return config


def _selected_method(layers: list[ConfigLayer]) -> str:
    """Return the last `method.name` that the layers set, or else the default method's name."""
    names = [layer.settings["method.name"] for layer in layers if "method.name" in layer.settings]
    return str(names[-1]) if names else Config().method.name


def _apply_method_recipe(layers: list[ConfigLayer]) -> list[ConfigLayer]:
    """Swap the preset's recipe for that of the selected method, if the user changed the method.

    The network, optimiser and other recipe keys then come from the new method's preset of the same
    variant (such as "small"). The original preset still sets the data, the run's length and the
    evaluation, and all the user's own keys are kept.

    Returns:
        The layers to merge, which are unchanged if the method is the preset's own.
    """
    presets, method = [layer for layer in layers if layer.is_preset], _selected_method(layers)
    spec, presets_method = find_spec(method), _selected_method(presets)
    if not (spec and spec.recipes) or method in (presets_method, family_of(presets_method)):
        return layers
    variant = next((layer.variant for layer in reversed(layers) if layer.variant), "published")
    presets_without_recipe = [
        ConfigLayer(
            origin, {key: value for key, value in settings.items() if not RECIPE.fullmatch(key)}
        )
        for origin, settings, *_ in presets
    ]
    recipe = _read_file_layers(spec.recipes.get(variant) or spec.recipes["published"], Path(), ())
    adjusted = ConfigLayer(f"the recipe of {method}", dict(spec.recipe_overrides))
    return [*recipe, adjusted, *presets_without_recipe, *layers[len(presets) :]]


def _read_file_layers(name: str, base: Path, seen: tuple[Path, ...]) -> list[ConfigLayer]:
    """Read a preset or YAML file, and recursively the files that it extends, as layers.

    Args:
        name: A preset's name or a file's path.
        base: The folder against which a relative path is resolved.
        seen: The files that led here through `extends`, for detecting loops and long chains.

    Returns:
        One layer per file, with the named file last.

    Raises:
        UserError: If a file is missing or invalid, or the `extends` lines loop or go on too long.
    """
    path = _preset_paths().get(name, base / name).expanduser()
    if name.startswith("models:/") or (path / "run.json").is_file():
        raise UserError(
            f"{name} is a model, not a YAML file or a preset. To take its settings, give it to "
            "-c, or to training_config in Python."
        )
    if not path.is_file():
        is_version = re.fullmatch(r"[^/@]+(@[^/]+|/\d+)", name)
        hint = f" For a registered model, write models:/{name}." if is_version else ""
        raise UserError(
            f"{name} is neither a YAML file nor a preset.{hint} "
            f"Presets: {', '.join(preset_names())}."
        )
    if path.resolve() in seen:
        raise UserError(f"{path} extends itself. Remove the loop of `extends` lines.")
    if len(seen) > MAX_FILES_EXTENDED:
        raise UserError(
            f"{seen[0]} extends more than the limit of {MAX_FILES_EXTENDED} files. Join some."
        )
    tree = read_yaml(path)
    if "format_version" in tree:  # a run's own config.yaml
        tree = without_format_version(tree, path)
        tree.pop("code_version", None)
    parent, variant = tree.pop("extends", None), tree.pop("variant", None)
    variants = sorted({name for spec in METHOD_SPECS for name in spec.recipes})
    if variant not in (None, *variants):
        raise UserError(f"In {path}, variant must be one of: {', '.join(variants)}.")
    layers = _read_file_layers(str(parent), path.parent, (*seen, path.resolve())) if parent else []
    is_preset = path.resolve().is_relative_to(presets_folder().resolve())
    return [
        *layers,
        ConfigLayer(path, flatten_known_settings(Config, tree, path), variant, is_preset),
    ]


def _parse_override(text: str) -> tuple[str, Any]:
    """Split `key=value` text into the key and the value, parsing a list or null as YAML."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise UserError(f"Unexpected argument {text!r}. Settings are written key=value.")
    # Anything but a list or a null is text: patterns such as *T1* are not valid YAML.
    is_yaml = value in ("", "null", "None") or (value.startswith("[") and value.endswith("]"))
    return key, parse_yaml(value, f"The value of {key}") if is_yaml else value
