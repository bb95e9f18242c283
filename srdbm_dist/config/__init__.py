"""The typed settings of all stages, and their loading from presets, YAML files and overrides.

A preset is a named YAML file of settings that ships with srdbm. An override is a `key=value`
argument, such as `train.steps=500`.
"""

from srdbm_dist.config.loading import DEFAULT_PRESET, load_config, preset_names
from srdbm_dist.config.schema import Config

__all__ = ["DEFAULT_PRESET", "Config", "load_config", "preset_names"]
