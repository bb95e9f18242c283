"""Checks that work is resumed with the settings that its output folder was started with.

Only the settings that affect the result are compared, so that one folder never mixes the results of
different settings, while the hardware and speed settings are free to change.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from srdbm_dist.config.schema import OPEN_PREFIXES, Config
from srdbm_dist.errors import UserError, bullets

# These keys set where and how fast a run trains, not what it learns. They may change on resuming.
PLACEMENT_KEYS = frozenset(
    {
        "train.engine",
        "train.device",
        "train.micro_batch",
        "train.memory_gb",
        "train.activation_checkpointing",
        "train.compile",
        "train.deterministic",
        "train.workers",
        "train.stage_dir",
        "train.log_every",
        "train.checkpoint_every",
        "train.checkpoint_minutes",
        "train.keep_checkpoints",
        "train.max_bad_steps",
        "train.stall_seconds",
        "train.predict_in_tiles",
        "train.check_plugins",
        "train.allow_code_change",
        "sample.batch",
        "sample.memory_gb",
        "sample.device",
    }
)
# These keys choose among a run's validations, and have no effect on the work of a training step.
SELECTION_KEYS = ("train.patience", "train.min_delta", "train.best_metric", "train.final_model")
# data.seed need not be compared, because a store's fingerprint already identifies the split.
_KEYS_NOT_COMPARED = PLACEMENT_KEYS | {"data.seed"}
FOLD_KEYS = ("fold", "folds", "fold_stratify_by", "fold_hold_out")
# The parts of a config that define a training run.
RUN_SECTIONS = (
    *("seed", *FOLD_KEYS, "data", "acquisition"),
    *("method", "network", "train", "sample"),
)


def settings_that_affect_results(config: Config, *sections: str) -> dict[str, Any]:
    """Return the settings that affect results, by dotted key, from the named parts of a config.

    Keys that only set where or how fast the work runs are left out.

    Args:
        config: The settings.
        *sections: The names of sections, such as "train", or of top-level keys, such as "seed".
    """
    return {
        key: value
        for key, value in config.flat().items()
        if key.partition(".")[0] in sections and key not in _KEYS_NOT_COMPARED
    }


def describe_differences(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    """Return one line of text for each current setting that differs from its recorded value.

    Args:
        before: The recorded settings, by dotted key. A missing key counts as None.
        now: The current settings, by dotted key.
    """
    # An option or a loss that is no longer given has no key among the current settings.
    sections = {key.partition(".")[0] for key in now}
    dropped = (k for k in before if k.startswith(OPEN_PREFIXES) and k.split(".")[0] in sections)
    return [
        f"{key}: {json.dumps(before.get(key))} there, {json.dumps(value)} now"
        for key, value in (dict.fromkeys(dropped) | dict(now)).items()
        if before.get(key) != value
    ]


def keep_recorded_keys(before: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    """Return only those current settings (`now`) whose keys an earlier record (`before`) has."""
    return {key: value for key, value in now.items() if key in before}


def refuse_differences(
    folder: Path, before: Mapping[str, Any], now: Mapping[str, Any], advice: str = ""
) -> None:
    """Raise UserError if a folder's recorded settings differ from the current settings.

    Args:
        folder: The output folder that is being resumed, for the error message.
        before: The settings that the folder was started with, by dotted key.
        now: The current settings, by dotted key.
        advice: A further cure, as a sentence to append to the message.
    """
    if changed := describe_differences(before, now):
        raise UserError(
            f"{folder} was made with other settings:{bullets(changed)}\n"
            f"Repeat those settings to continue it, or choose another --out. {advice}".rstrip()
        )
