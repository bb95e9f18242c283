"""Which settings decide a result, so that one folder never mixes two of them."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from srdbm_dist.config.schema import Config
from srdbm_dist.errors import UserError, bullets

# These say where and how fast a run goes, not what it learns, and may change when it resumes.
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
        "sample.batch",
        "sample.memory_gb",
        "sample.device",
    }
)
# The split is known by a store's fingerprint, whichever seed drew it.
_NOT_DECIDING = PLACEMENT_KEYS | {"data.seed"}
RUN_SECTIONS = (
    *("seed", "fold", "folds", "data", "acquisition"),
    *("method", "network", "train", "sample"),
)


def deciding_settings(config: Config, *sections: str) -> dict[str, Any]:
    return {
        key: value
        for key, value in config.flat().items()
        if key.partition(".")[0] in sections and key not in _NOT_DECIDING
    }


def differences(before: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    return [
        f"{key}: {json.dumps(before.get(key))} there, {json.dumps(value)} now"
        for key, value in now.items()
        if before.get(key) != value
    ]


def recorded_in(before: Mapping[str, Any], now: Mapping[str, Any]) -> dict[str, Any]:
    """The part of `now` that `before` can be compared with."""
    return {key: value for key, value in now.items() if key in before}


def refuse_differences(folder: Path, before: Mapping[str, Any], now: Mapping[str, Any]) -> None:
    if changed := differences(before, now):
        raise UserError(
            f"{folder} was made with other settings:{bullets(changed)}\n"
            "Repeat those settings to continue it, or choose another --out."
        )
