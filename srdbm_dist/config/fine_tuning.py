"""The settings for fine-tuning: a trained model's own, under a recipe for its kind of model."""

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

_OF_THE_MODEL = ("method.", "network.", "sample.", "acquisition.")
# Besides the network's keys, these decide what its weights mean.
_SHAPING = (
    *("network.", "method.name", "method.endpoint", "method.clip"),
    *("method.timesteps", "method.uncertainty"),
)


def shaping_settings(model: Settings) -> dict[str, Any]:
    sections = {key: getattr(model, key).model_dump(mode="json") for key in ("method", "network")}
    method, every = describe(model), flatten(sections)
    return {key: every[key] for key in every if key.startswith(_SHAPING) and method.reads(key)}


def inheriting_config(
    model: Settings,
    label: str,
    own: Mapping[str, Any],
    source: str | Path | None,
    overrides: Iterable[str],
) -> Config:
    """`own` holds the model's settings. A preset's network gives way to it; a user's keys stand."""
    method, usual, layers = describe(model), Config().flat(), layers_of(source)
    stated = {key: value for key, value in own.items() if value != usual[key] and method.reads(key)}
    presets = [layer for layer in layers if layer.is_preset]
    if presets and describe(load_config(source)) is method:
        recipe, presets = [], _without(presets, lambda key: key.startswith(_SHAPING))
    else:
        nearest = _nearest_preset(model)
        recipe = _without(layers_of(nearest), lambda key: not key.startswith("train."))
        if presets:
            log.warning(
                "-c %s is not for %s (%s), so the recipe is that of %s. It still gives the data "
                "settings, the run's length and the evaluation.",
                *(source, label, method.label, nearest or "the defaults"),
            )
        presets = _without(presets, lambda k: k.startswith(_OF_THE_MODEL) or RECIPE.fullmatch(k))
    users = [layer for layer in layers if not layer.is_preset]
    inherited = Layer(label, stated)
    return merged([*recipe, inherited, *presets, *users, override_layer(overrides)])


def _without(layers: list[Layer], is_dropped: Callable[[str], object]) -> list[Layer]:
    return [
        Layer(origin, {key: value for key, value in settings.items() if not is_dropped(key)})
        for origin, settings, *_ in layers
    ]


def _nearest_preset(model: Settings) -> str | None:
    """Of the same kind of model if there is one, and then of the most similar network."""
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
    fitting = [name for name, preset in presets.items() if describe(preset).family_name == family]
    return min(fitting, key=distance, default=None)
