"""Typed settings, and how they are read from presets, files and the command line."""

from srdbm_dist.config.loading import DEFAULT_PRESET, load_config, preset_names
from srdbm_dist.config.schema import Config

__all__ = ["DEFAULT_PRESET", "Config", "load_config", "preset_names"]
