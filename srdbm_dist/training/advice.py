"""A larger preset, for a run that would leave its GPUs idle."""

from srdbm_dist.catalogue import describe
from srdbm_dist.config import Config, load_config, preset_names


def larger_preset(config: Config) -> str:
    """A sentence to add to a message, or nothing if the method has no larger preset."""
    for name in preset_names():
        if name.endswith("-large") and describe(large := load_config(name)) is describe(config):
            is_larger = large.train.global_batch > config.train.global_batch
            return f" -c {name} is this recipe, sized for GPUs." if is_larger else ""
    return ""


def idle_gpus(config: Config, gpus: int) -> list[str]:
    batch = config.train.global_batch
    if gpus <= batch < 2 * gpus and (advice := larger_preset(config)):
        return [
            f"train.global_batch={batch} leaves a GPU one sample a step, and mostly idle.{advice}"
        ]
    return []
