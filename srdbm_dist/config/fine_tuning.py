"""Building of the config for fine-tuning, from a trained model's settings and a suitable preset."""

from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

from srdbm_dist.config.loading import (
    RECIPE,
    Layer,
    layers_of,
    load_config,
    merged,
    override_layer,
    preset_names,
)
from srdbm_dist.config.method_specs import Settings, describe
from srdbm_dist.config.parsing import flatten
from srdbm_dist.config.schema import Config
from srdbm_dist.utils.console import log

# The sections that a fine-tuned model inherits from the model that it starts from.
_INHERITED_SECTIONS = ("method.", "network.", "sample.", "acquisition.")
# The keys, or their prefixes, that decide the shapes and the meaning of a network's weights.
_ARCHITECTURE_KEYS = (
    *("network.", "method.name", "method.endpoint", "method.clip"),
    *("method.timesteps", "method.uncertainty"),
)


def shaping_settings(model: Settings) -> dict[str, Any]:
    """Return the settings that a model's weights depend on, which fine-tuning must not change.

    These are the `network` keys that the method reads, and the `method` keys that decide what the
    network's inputs and outputs mean. They are returned by dotted key.
    """
    sections = {key: getattr(model, key).model_dump(mode="json") for key in ("method", "network")}
    method, values = describe(model), flatten(sections)
    return {
        key: values[key]
        for key in values
        if key.startswith(_ARCHITECTURE_KEYS) and method.reads(key)
    }


def inheriting_config(
    model: Settings,
    label: str,
    model_settings: Mapping[str, Any],
    source: str | Path | None,
    overrides: Iterable[str],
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
    """
    method, defaults, layers = describe(model), Config().flat(), layers_of(source)
    non_default = {
        key: value
        for key, value in model_settings.items()
        if value != defaults[key] and method.reads(key)
    }
    presets = [layer for layer in layers if layer.is_preset]
    if presets and describe(load_config(source)) is method:
        recipe, presets = [], _drop_keys(presets, lambda key: key.startswith(_ARCHITECTURE_KEYS))
    else:
        nearest = _nearest_preset(model)
        recipe = _drop_keys(layers_of(nearest), lambda key: not key.startswith("train."))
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
    inherited = Layer(label, non_default)
    return merged([*recipe, inherited, *presets, *user_layers, override_layer(overrides)])


def _drop_keys(layers: list[Layer], is_dropped: Callable[[str], object]) -> list[Layer]:
    """Return copies of the layers without the keys for which `is_dropped` is true."""
    return [
        Layer(origin, {key: value for key, value in settings.items() if not is_dropped(key)})
        for origin, settings, *_ in layers
    ]


def _nearest_preset(model: Settings) -> str | None:
    """Return the name of the preset that is most similar to a model, or None if none fits.

    Only presets of the model's family count. The same kind of model is preferred, and then the most
    similar network.
    """
    shape, presets = shaping_settings(model), {name: load_config(name) for name in preset_names()}

    def distance(name: str) -> tuple[bool, bool, int, int]:
        preset, settings = presets[name], presets[name].flat()
        return (
            describe(preset) is not describe(model),
            preset.network.kind != model.network.kind,
            sum(settings[key] != value for key, value in shape.items()),
            len(name),  # `fast` before `fast-perceptual`
        )

    family = describe(model).family_name
    candidates = [
        name for name, preset in presets.items() if describe(preset).family_name == family
    ]
    return min(candidates, key=distance, default=None)
