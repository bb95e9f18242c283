"""Settings that were given and would do nothing, as warnings."""

import json
from collections.abc import Collection, Iterator

from srdbm_dist.config.method_specs import Description, describe
from srdbm_dist.config.schema import Config

# The stages that read a section, or a key that is unlike the rest of its section.
_STAGES = {
    "seed": "prepare train adapt",
    "input": "prepare predict",
    **dict.fromkeys(("input.subject", "input.folders", "input.endings"), "prepare"),
    "data": "prepare train evaluate",
    **dict.fromkeys(("data.split", "data.seed"), "prepare"),
    **dict.fromkeys(("fold", "folds"), "train evaluate"),
    **dict.fromkeys(("data.factor", "data.kernel"), "prepare train evaluate predict"),
    **dict.fromkeys(("data.spacing", "data.plane"), "prepare train evaluate predict"),
    **dict.fromkeys(("acquisition", "method", "network", "train"), "train"),
    **dict.fromkeys(("method.name", "sample"), "train evaluate predict"),
    "eval": "evaluate",
    "tracking": "train evaluate",
}


def is_for(stages: Collection[str], override: str) -> bool:
    """Whether a valid `key=value` concerns any of `stages`."""
    key = override.partition("=")[0].strip()
    readers = _STAGES.get(key) or _STAGES[key.partition(".")[0]]
    return any(stage in readers.split() for stage in stages)


def _given(config: Config, *sections: str) -> Iterator[tuple[str, object]]:
    """A run's config.yaml spells out every key. Of such a section, the defaults do not count."""
    for name in sections:
        section = getattr(config, name)
        is_whole = section.model_fields_set == set(type(section).model_fields)
        values = section.model_dump(mode="json", exclude_unset=True, exclude_defaults=is_whole)
        yield from ((f"{name}.{key}", value) for key, value in values.items())


def unread(config: Config, method: Description, *sections: str) -> list[str]:
    return [
        f"{key}={json.dumps(value)} does nothing: {method.label} does not read it. Leave it out."
        for key, value in _given(config, *sections)
        if not method.reads(key) and (key, value) != ("sample.steps", 1)
    ]


def switched_off(config: Config) -> dict[str, str]:
    """The keys that other settings make idle, each with what it needs."""
    train, network = config.train, config.network
    has_level = any(level < len(network.multipliers) for level in network.attention_levels)
    can_shift = config.data.kernel != "kspace" and not config.data.noise
    needs = {
        "method.l1_smoothing": (config.method.l1_weight, "a method.l1_weight above 0"),
        **dict.fromkeys(
            ("method.lpips_axes", "method.lpips_stride"),
            (config.method.lpips_weight, "a method.lpips_weight above 0"),
        ),
        "network.attention_levels": (has_level, "as many network.multipliers"),
        "method.nu": (not config.method.own_states, "method.own_states=false"),
        "train.decay_start": (
            train.decay in ("cosine", "linear"),
            "a cosine or linear train.decay",
        ),
        "train.ema_warmup": (train.ema_decay, "a train.ema_decay above 0"),
        "train.muon_decay": (train.optimiser == "muon", "train.optimiser=muon"),
        "train.foreground_crops": (train.crop, "train.crop"),
        "train.predict_in_tiles": (train.crop, "train.crop"),
        "train.memory_gb": (train.micro_batch == "auto", "train.micro_batch=auto"),
        "train.shifts": (can_shift, "a store free of data.noise and of the kspace kernel"),
    }
    return {key: need for key, (is_met, need) in needs.items() if not is_met}


def idle_in_training(config: Config) -> list[str]:
    method, needs = describe(config), switched_off(config)
    sections = "acquisition", "method", "network", "train", "sample"
    return unread(config, method, *sections) + [
        f"{key} does nothing without {needs[key]}."
        for key, value in _given(config, *sections)
        if value and method.reads(key) and key in needs
    ]
