"""Warnings about settings that the user gave but that would have no effect.

A key has no effect if the command or the method does not read it, or if another setting switches
its feature off.
"""

import json
from collections.abc import Collection, Iterator

from srdbm_dist.config.method_specs import MethodSpec, get_method_spec
from srdbm_dist.config.parsing import flatten
from srdbm_dist.config.resume_keys import FOLD_KEYS
from srdbm_dist.config.schema import Config

# The stages that read each section. An entry for a single key overrides that of its section.
_STAGES_THAT_READ = {
    "seed": "prepare train adapt",
    "input": "prepare predict",
    **dict.fromkeys(("input.subject", "input.folders", "input.endings"), "prepare"),
    "input.label_names": "prepare",
    "data": "prepare train evaluate",
    **dict.fromkeys(("data.split", "data.seed", "data.stratify_by", "data.hold_out"), "prepare"),
    **dict.fromkeys(FOLD_KEYS, "train evaluate"),
    **dict.fromkeys(("data.factor", "data.kernel"), "prepare train evaluate predict"),
    **dict.fromkeys(("data.spacing", "data.plane"), "prepare train evaluate predict"),
    **dict.fromkeys(("acquisition", "method", "network", "train"), "train"),
    **dict.fromkeys(("method.name", "sample"), "train evaluate predict"),
    "eval": "evaluate",
    **dict.fromkeys(("plugins", "train.check_plugins"), "train evaluate"),
    "tracking": "train evaluate",
}


def is_read_by_stages(stages: Collection[str], override: str) -> bool:
    """Return whether any of the given stages reads the setting in a `key=value` override.

    Args:
        stages: Any of "prepare", "train", "evaluate", "predict" and "adapt".
        override: Text such as "train.lr=1e-3", whose key must be valid.
    """
    key = override.partition("=")[0].strip()
    readers = _STAGES_THAT_READ.get(key) or _STAGES_THAT_READ[key.partition(".")[0]]
    return any(stage in readers.split() for stage in stages)


def _explicit_settings(config: Config, *sections: str) -> Iterator[tuple[str, object]]:
    """Yield the dotted key and value of each setting that was explicitly given in some sections.

    A run's config.yaml states every key that its release had. So if a section has most of its keys
    set, only the values that differ from the defaults count as given.
    """
    for name in sections:
        section = getattr(config, name)
        is_dump = len(section.model_fields_set) > 0.6 * len(type(section).model_fields)
        values = section.model_dump(mode="json", exclude_unset=True, exclude_defaults=is_dump)
        yield from flatten(values, f"{name}.").items()


def unread_key_warnings(config: Config, method: MethodSpec, *sections: str) -> list[str]:
    """Return a warning for each explicitly given setting that a method does not read.

    Args:
        config: The settings.
        method: The spec of the method that will use the settings.
        *sections: The names of the sections to check, such as "sample".
    """
    return [
        f"{key}={json.dumps(value)} does nothing: {method.label} does not read it. Leave it out."
        for key, value in _explicit_settings(config, *sections)
        if not method.reads(key) and (key, value) != ("sample.steps", 1)
    ]


def ineffective_keys(config: Config) -> dict[str, str]:
    """Return the keys that other settings make ineffective, each with what would enable it.

    For example, with `train.optimiser=adam`, the result maps "train.muon_decay" to the text
    "train.optimiser=muon".
    """
    train, network = config.train, config.network
    has_level = any(level < len(network.multipliers) for level in network.attention_levels)
    can_shift = config.data.kernel != "kspace" and not config.data.noise
    # For each key: whether its requirement is met, and the requirement in words.
    needs = {
        **{
            f"acquisition.{key}": (config.acquisition.on_device, "acquisition.on_device=true")
            for key in ("tumour_share", "vessel_share", "interleave_share", "max_enlargement")
        },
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
        "train.min_delta": (train.patience, "train.patience"),
        "train.ema_warmup": (train.ema_decay, "a train.ema_decay above 0"),
        "train.muon_layers": (train.optimiser == "muon", "train.optimiser=muon"),
        "train.muon_decay": (train.optimiser == "muon", "train.optimiser=muon"),
        "train.foreground_crops": (train.crop, "train.crop"),
        "train.predict_in_tiles": (train.crop, "train.crop"),
        "train.memory_gb": (train.micro_batch == "auto", "train.micro_batch=auto"),
        "train.shifts": (can_shift, "a store free of data.noise and of the kspace kernel"),
    }
    return {key: need for key, (is_met, need) in needs.items() if not is_met}


def unused_training_key_warnings(config: Config) -> list[str]:
    """Return a warning for each explicitly given setting that would have no effect on training.

    These are the keys that the method does not read, and those that another setting switches off.
    """
    method, needs = get_method_spec(config), ineffective_keys(config)
    sections = "acquisition", "method", "network", "train", "sample"
    return unread_key_warnings(config, method, *sections) + [
        f"{key} does nothing without {needs[key]}."
        for key, value in _explicit_settings(config, *sections)
        if value and method.reads(key) and key in needs
    ]
