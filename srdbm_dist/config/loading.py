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

import yaml

from srdbm_dist.config.method_specs import (
    METHOD_SPECS,
    MODEL_SELECTING_KEYS,
    MethodSpec,
    family_of,
    find_spec,
)
from srdbm_dist.config.method_specs.main_models import CUSTOM_BRIDGE
from srdbm_dist.config.parsing import (
    flatten_known_settings,
    parse_yaml,
    read_yaml,
    validate_settings,
)
from srdbm_dist.config.plugins.collecting import is_path
from srdbm_dist.config.plugins.options import OPTIONS_PREFIX
from srdbm_dist.config.plugins.plugins import PLUGINS_FOLDER, Plugins, method_specs_of
from srdbm_dist.config.plugins.record import PluginRecord
from srdbm_dist.config.plugins.selection import (
    LOSSES_PREFIX,
    find_plugins,
    split_names,
    with_typed_options,
)
from srdbm_dist.config.records import validate_record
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
# Under this key, a run's config.yaml describes the run's copy of its plugins.
PLUGIN_RECORD = "plugin_record"

_RUN_LENGTHS = {f"train.{key}" for key in RUN_LENGTH_KEYS}
# The keys of a recipe. A preset's values for them suit only the preset's own method, so they are
# dropped when the user selects another method.
RECIPE = re.compile(
    r"(acquisition|method|network|sample)\..*"
    r"|train\.(global_batch|crop|crop_depth|foreground_crops|shifts|flips|optimiser|muon_layers|lr"
    r"|betas|(weight_|muon_)?decay|clip_norm|ema_.*|warmup_steps|decay_start|halve_at"
    r"|predict_in_tiles)"
)
# The recipe keys that srdbm 0.1 lacked, with the values that give its behaviour.
ADDED_RECIPE_KEYS = {
    "acquisition.on_device": False,
    "acquisition.usual_spacing": None,
    "acquisition.tumour_share": 0.0,
    "acquisition.vessel_share": 0.0,
    "acquisition.interleave_share": 0.0,
    "acquisition.max_enlargement": 1.0,
    "network.version": 1,
    "train.muon_layers": "hidden",
}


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

    The files and modules in `plugins` are run, and the result holds a copy of their code.

    Args:
        source: The name of a preset (see `preset_names`), the path of a YAML file such as a run's
            `config.yaml`, or None for the bare defaults. For the settings of a trained model, use
            `training_config`.
        overrides: Settings as `key=value` strings with dotted keys, such as "train.lr=1e-3".

    Returns:
        The validated, immutable settings.

    Raises:
        UserError: If the source does not exist or is not valid YAML, a key is unknown, a value is
            invalid or contradicts another setting, or a plugin cannot be imported.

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


def read_saved_config(path: Path) -> Config:
    """Read the `config.yaml` that a run has saved, without running any plugin.

    The run may be someone else's, and its plugins may need packages that are not installed here.

    Returns:
        The settings, with the run's own copy of its plugins.
    """
    layers = _read_file_layers(str(path), Path(), (), is_saved=True)
    return merge_layers(_apply_method_recipe(layers), runs_plugins=False)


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


def merge_layers(layers: list[ConfigLayer], *, runs_plugins: bool = True) -> Config:
    """Merge layers of settings into a validated config, with later layers taking precedence.

    Args:
        layers: The layers.
        runs_plugins: Whether to check the settings against the plugins, which imports them.

    Returns:
        The config, with defaults for the keys that no layer sets.

    Raises:
        UserError: If a value is invalid, or the settings select another model than the one that
            `method.name` names.
    """
    flat: dict[str, Any] = {}
    origins: dict[str, object] = {}
    from_presets: set[str] = set()
    for origin, settings, _, is_preset in layers:
        # train.steps=2 replaces a preset's train.epochs rather than competing with it.
        if any(settings.get(key) is not None for key in _RUN_LENGTHS):
            flat = {key: value for key, value in flat.items() if key not in _RUN_LENGTHS}
        # Likewise, `-c fast network.step_width=16` chooses another model than the preset names.
        if "method.name" in flat and settings.keys() & set(MODEL_SELECTING_KEYS):
            flat["method.name"] = family_of(flat["method.name"])
        # The options of one network mean nothing to another.
        if flat.get("network.name") not in (
            None,
            settings.get("network.name", flat.get("network.name")),
        ):
            flat = {k: v for k, v in flat.items() if not k.startswith(OPTIONS_PREFIX)}
        flat |= settings
        from_presets = from_presets | {*settings} if is_preset else from_presets - {*settings}
        origins |= dict.fromkeys(settings, origin)
    flat = {
        key: value
        for key, value in flat.items()
        if value is not USE_DEFAULT and not (value is None and key.startswith(LOSSES_PREFIX))
    }
    if runs_plugins:
        flat = _apply_plugins(flat, from_presets)
    config = validate_settings(Config, flat, origins)
    if conflict := name_conflict(flat.get("method.name", config.method.name), config):
        raise UserError(f"In {origins['method.name']}, {conflict}.")
    return config


def _apply_plugins(flat: dict[str, Any], from_presets: set[str]) -> dict[str, Any]:
    """Import the plugins that the merged settings need, and fit the settings to them.

    A preset was written for one of srdbm's own networks. Its keys are dropped if the plugin's
    network or method does not read them, so that they cause no warning.

    Returns:
        The settings, with the plugins' code and with typed options.
    """
    plugins = find_plugins(flat)
    flat = with_typed_options(flat, plugins) | ({"plugins": plugins} if plugins else {})
    method = str(flat.get("method.name", CUSTOM_BRIDGE.family))
    if spec := _find_plugin_spec(plugins, method):
        unread = {key for key in from_presets if not spec.reads(key)}
        unread |= set() if spec.predicts_scale else from_presets & {"method.uncertainty"}
    elif flat.get("network.name") and family_of(method) == CUSTOM_BRIDGE.family:
        unread = {
            k for k in from_presets if k.startswith("network.") and not CUSTOM_BRIDGE.reads(k)
        }
    else:
        return flat
    return {key: value for key, value in flat.items() if key not in unread}


def _find_plugin_spec(plugins: Plugins, method: str) -> MethodSpec | None:
    """Return the spec of a method that the files of some plugins register, if they do."""
    specs = method_specs_of(plugins.record) if plugins.record.has_method_in_files(method) else ()
    return next((spec for spec in specs if spec.name == method), None)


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
    if presets and not spec:
        listed = [layer.settings["plugins"] for layer in layers if "plugins" in layer.settings]
        plugins = find_plugins({"plugins": listed[-1] if listed else None, "method.name": method})
        spec = _find_plugin_spec(plugins, method)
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


def _read_file_layers(
    name: str, base: Path, seen: tuple[Path, ...], *, is_saved: bool = False
) -> list[ConfigLayer]:
    """Read a preset or YAML file, and recursively the files that it extends, as layers.

    Args:
        name: A preset's name or a file's path.
        base: The folder against which a relative path is resolved.
        seen: The files that led here through `extends`, for detecting loops and long chains.
        is_saved: Whether to read the file as a run's own, whose plugins are only the run's copy.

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
    unstated: dict[str, Any] = {}
    if "format_version" in tree:  # a run's own config.yaml
        unstated = dict.fromkeys(ADDED_RECIPE_KEYS, USE_DEFAULT)  # not today's recipe's values
        tree = without_format_version(tree, path)
        tree.pop("code_version", None)
    _resolve_plugins_in_file(tree, path, is_saved=is_saved)
    parent, variant = tree.pop("extends", None), tree.pop("variant", None)
    variants = sorted({name for spec in METHOD_SPECS for name in spec.recipes})
    if variant not in (None, *variants):
        raise UserError(f"In {path}, variant must be one of: {', '.join(variants)}.")
    layers = _read_file_layers(str(parent), path.parent, (*seen, path.resolve())) if parent else []
    is_preset = path.resolve().is_relative_to(presets_folder().resolve())
    return [
        *layers,
        ConfigLayer(
            path, unstated | flatten_known_settings(Config, tree, path), variant, is_preset
        ),
    ]


def _resolve_plugins_in_file(tree: dict[str, Any], path: Path, *, is_saved: bool) -> None:
    """Replace a file's `plugins` by the run's copy, or by paths that start at the file's folder."""
    names = split_names(tree.get("plugins"))
    is_in_run = is_saved or (path.parent / "run.json").is_file()
    if tree.pop(PLUGIN_RECORD, None) and is_in_run:
        # The options and the record have no schema that could turn their text into numbers.
        typed = yaml.safe_load(path.read_bytes())
        record = validate_record(
            path, typed[PLUGIN_RECORD], PluginRecord, "Restore it from a copy."
        )
        tree["plugins"] = Plugins.read(path.parent / PLUGINS_FOLDER / record.digest, record, names)
        tree["network"]["options"] = typed["network"]["options"]
    elif is_saved:
        tree["plugins"] = Plugins()  # it takes precedence over any file that this one extends
    elif names:
        beside = (path.parent / name for name in names)
        tree["plugins"] = [
            str(file.absolute()) if is_path(name) and file.exists() else name
            for name, file in zip(names, beside, strict=True)
        ]


def _parse_override(text: str) -> tuple[str, Any]:
    """Split `key=value` text into the key and the value, parsing a list or null as YAML."""
    key, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise UserError(f"Unexpected argument {text!r}. Settings are written key=value.")
    # Anything but a list or a null is text: patterns such as *T1* are not valid YAML.
    is_yaml = value in ("", "null", "None") or (value.startswith("[") and value.endswith("]"))
    return key, parse_yaml(value, f"The value of {key}") if is_yaml else value
