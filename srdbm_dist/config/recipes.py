"""What goes with a method when `method.name` changes under a preset."""

# A preset's values for these were chosen for its own method, and give way to the new method's.
_SECTIONS = ("method", "network", "sample")
_TRAIN_KEYS = (
    *("global_batch", "crop", "crop_depth", "foreground_crops", "shifts", "flips"),
    *("optimiser", "lr", "betas", "weight_decay", "clip_norm", "ema_decay", "ema_warmup"),
    *("warmup_steps", "decay", "decay_start", "halve_at"),
)
_SMALL_PRESETS = ("tiny", "fast", "fast-perceptual")


def is_recipe_key(key: str) -> bool:
    section, _, name = key.partition(".")
    return section in _SECTIONS or (section == "train" and name in _TRAIN_KEYS)


def recipe_names(method: str, preset: str | None) -> list[str]:
    """The presets of `method` that could stand in for `preset`, best first."""
    variant = "small" if preset in _SMALL_PRESETS else (preset or "").rpartition("-")[2]
    return [f"{method}-{variant}", method]
