"""Building of the config for fine-tuning, from a trained model's settings and a suitable preset."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from srdbm_dist.config.loading import (
    DEFAULT_PRESET,
    RECIPE,
    USE_DEFAULT,
    ConfigLayer,
    ModelSource,
    build_config,
    format_override,
    load_config,
    merge_layers,
    parse_overrides,
    preset_names,
    read_layers,
)
from srdbm_dist.config.method_specs import ModelSettings, get_method_spec
from srdbm_dist.config.method_specs.main_models import CUSTOM_BRIDGE, SLICE_BRIDGE
from srdbm_dist.config.parsing import flatten
from srdbm_dist.config.plugins.plugins import Plugins
from srdbm_dist.config.plugins.selection import names_in, selections
from srdbm_dist.config.repeating import check_inherited_plugins, model_layer
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import RUN_LENGTH_KEYS
from srdbm_dist.errors import UserError
from srdbm_dist.utils.console import log

# The sections that a fine-tuned model inherits from the model that it starts from.
_INHERITED_SECTIONS = ("method.", "network.", "sample.", "acquisition.")
# The keys, or their prefixes, that decide the shapes and the meaning of a network's weights.
_ARCHITECTURE_KEYS = (
    *("network.", "method.name", "method.endpoint", "method.clip"),
    *("method.timesteps", "method.uncertainty"),
)
# A network that predicts in windows may work only for patches of the size that it was trained on.
_WINDOW_KEYS = ("train.crop", "train.crop_depth")


def architecture_settings(model: ModelSettings) -> dict[str, Any]:
    """Return the settings that a model's weights depend on, which fine-tuning must not change.

    These are the `network` keys that the method reads, and the `method` keys that decide what the
    network's inputs and outputs mean. They are returned by dotted key.
    """
    sections = {key: getattr(model, key).model_dump(mode="json") for key in ("method", "network")}
    method, values = get_method_spec(model), flatten(sections)
    return {
        key: values[key]
        for key in values
        if key.startswith(_ARCHITECTURE_KEYS) and method.reads(key)
    }


def build_fine_tuning_config(
    model: ModelSettings,
    label: str,
    model_settings: Mapping[str, Any],
    source: str | Path | None,
    overrides: Iterable[str],
    *,
    plugins: Plugins,
    own_training: Mapping[str, Any] | None = None,
) -> Config:
    """Build the config for fine-tuning a trained model, starting from that model's settings.

    The model's architecture takes precedence over a preset's, but keys that the user sets in a file
    or an override are always kept. The `train` keys come from the preset that is most similar to
    the model, unless `source` names a preset for the same kind of model. A preset for another kind
    gets a warning, and sets only the data, the run's length and the evaluation.

    Args:
        model: The model card of the trained model.
        label: The model's name in messages.
        model_settings: The model's method, network, sampling and acquisition keys, by dotted key.
        source: The user's preset or YAML file, if any.
        overrides: The user's `key=value` overrides.
        plugins: The model's copy of its plugins, which is used unless the user lists others.
        own_training: The settings with which the model was trained, if its network or method is a
            user's own. No preset was made for such a model, so these supply the `train` keys.

    Raises:
        UserError: If a setting is invalid, or the settings need plugins that may not run.
    """
    method, defaults, layers = get_method_spec(model), Config().flat(), read_layers(source)
    non_default = {
        key: value
        for key, value in model_settings.items()
        if value != defaults.get(key, USE_DEFAULT) and method.reads(key)
    }
    presets = [layer for layer in layers if layer.is_preset]
    own_recipe = _own_recipe(label, own_training) if own_training else []
    recipe: list[ConfigLayer] = []
    if presets and _is_for_same_method(build_config(source), model):
        presets = _drop_keys(presets, lambda key: key.startswith(_ARCHITECTURE_KEYS))
        if method.predicts_in_windows and not isinstance(source, ModelSource):
            presets += _drop_keys(own_recipe, lambda key: key not in _WINDOW_KEYS)
    else:
        nearest = label if own_recipe else _nearest_preset(model)
        recipe = own_recipe or _drop_keys(
            read_layers(nearest), lambda key: not key.startswith("train.")
        )
        if presets:
            log.warning(
                "-c %s is not for %s (%s), so the recipe is that of %s. The preset given to -c "
                "still sets the data settings, the run's length and the evaluation.",
                *(source, label, method.label, nearest or "the defaults"),
            )
        presets = _drop_keys(
            presets, lambda k: k.startswith(_INHERITED_SECTIONS) or RECIPE.fullmatch(k)
        )
    user_layers = [layer for layer in layers if not layer.is_preset]
    inherited = ConfigLayer(label, non_default | ({"plugins": plugins} if plugins else {}))
    if plugins and not _can_build(source, non_default):
        presets = _drop_keys(presets, lambda key: key == "plugins")
    return check_inherited_plugins(
        merge_layers([*recipe, inherited, *presets, *user_layers, parse_overrides(overrides)])
    )


def _own_recipe(label: str, settings: Mapping[str, Any]) -> list[ConfigLayer]:
    """Return the optimiser, batch, crop and length with which a model was trained."""
    lengths = {f"train.{key}" for key in RUN_LENGTH_KEYS}
    recipe = {
        key: value
        for key, value in settings.items()
        if key in lengths or (key.startswith("train.") and RECIPE.fullmatch(key))
    }
    return [model_layer(label, recipe)]


def _is_for_same_method(preset: ModelSettings, model: ModelSettings) -> bool:
    """Return whether a preset trains a model's method, apart from a plugin's network in it."""
    # Names are compared, as a plugin's spec is a new object each time until its code has run.
    ours, theirs = get_method_spec(model).name, get_method_spec(preset).name
    return ours == theirs or (ours, theirs) == (CUSTOM_BRIDGE.name, SLICE_BRIDGE.name)


def _can_build(source: str | Path | None, model_settings: Mapping[str, Any]) -> bool:
    """Return whether `-c` names a model whose plugins have the network or method to fine-tune."""
    plugins = source.layer.settings.get("plugins") if isinstance(source, ModelSource) else None
    needed = (each for each in selections(model_settings) if each.kind != "loss")
    return plugins is not None and all(e.name in names_in(plugins.record, e.kind) for e in needed)


def describe_changes(
    config: Config, source: str | Path | None, overrides: Sequence[str]
) -> list[str]:
    """List the settings of a fine-tuning that the same command would not have without `--init`.

    Args:
        config: The settings that `build_fine_tuning_config` returned.
        source: The user's preset or YAML file, if any.
        overrides: The user's `key=value` overrides.

    Returns:
        A line for each changed key that the method reads, with both values.
    """
    plain, given = Config(), parse_overrides(overrides).settings
    for words in ((), overrides):
        with suppress(UserError):  # the user's keys may be valid only with the model's
            plain = build_config(source or DEFAULT_PRESET, words)
    before, method = plain.flat(), get_method_spec(config)
    return [
        f"{format_override(key, value)} "
        f"(was {format_override(key, before.get(key)).partition('=')[2]})"
        for key, value in config.flat().items()
        if value != before.get(key) and method.reads(key) and key not in given
    ]


def _drop_keys(layers: list[ConfigLayer], is_dropped: Callable[[str], object]) -> list[ConfigLayer]:
    """Copy each source's settings, leaving out the keys for which `is_dropped` is true."""
    return [
        ConfigLayer(origin, {key: value for key, value in settings.items() if not is_dropped(key)})
        for origin, settings, *_ in layers
    ]


def _nearest_preset(model: ModelSettings) -> str | None:
    """Return the name of the preset that is most similar to a model, or None if none fits.

    Only presets of the model's family count. The same kind of model is preferred, and then the most
    similar network.
    """
    shape = architecture_settings(model)
    presets = {name: load_config(name) for name in preset_names()}

    def distance(name: str) -> tuple[bool, bool, int, int]:
        preset, settings = presets[name], presets[name].flat()
        return (
            get_method_spec(preset) is not get_method_spec(model),
            preset.network.kind != model.network.kind,
            sum(settings.get(key) != value for key, value in shape.items()),
            len(name),  # `fast` before `fast-perceptual`
        )

    family = get_method_spec(model).family_name
    candidates = [
        name for name, preset in presets.items() if get_method_spec(preset).family_name == family
    ]
    return min(candidates, key=distance, default=None)
