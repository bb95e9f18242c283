"""Expansion of a sweep's `--grid`, `--seeds` and `--folds` into the settings of every trial.

A grid is refused before any training if it varies a key that has no effect, gives the same trial
twice, or would make the trials' scores incomparable.
"""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from srdbm_dist.config.loading import USE_DEFAULT, format_override
from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.config.parsing import flatten_known_settings, parse_yaml
from srdbm_dist.config.resume_keys import RUN_SECTIONS, settings_that_affect_results
from srdbm_dist.config.schema import Config
from srdbm_dist.config.unused_keys import ineffective_keys, is_read_by_stages
from srdbm_dist.errors import UserError
from srdbm_dist.experiments.sweep.record import TRIALS
from srdbm_dist.utils.files import json_digest

PRESET_KEYS = ("preset", "config")
MAX_TRIALS = 2000
_MAX_NAME_LENGTH = 80
# Patterns of keys that a grid may not vary, each with the advice to give.
_UNVARIABLE_KEYS = {
    r"fold|folds": "Use --folds",
    r"fold_.*": "All trials must have the same folds. Give one value, as KEY=VALUE",
    r"data\..*|input\..*": "A sweep has one store. Prepare a store and a sweep for each value",
    r"plugins": "List all the files in plugins=[A,B], and vary network.name or method.name",
    r"eval\..*": "Every trial must be scored alike. Give one value, as KEY=VALUE",
    r"tracking\..*": "It changes no result. Give one value, as KEY=VALUE",
}

# Builds a config from a preset or YAML file, and from `key=value` overrides.
Load = Callable[[str | None, Sequence[str]], Config]


@dataclass(frozen=True)
class GridPoint:
    """The complete settings of one sweep trial, with the grid values that led to them.

    Attributes:
        values: The trial's value of each key that the grid varies.
        config: All of the trial's settings.
    """

    values: dict[str, Any]
    config: Config

    def settings(self) -> dict[str, Any]:
        """Return the settings that determine the trial's trained weights, and the varied settings.

        Keys are dotted, as in `train.lr`. Keys that the trial's method does not read are left out.
        """
        all_settings, method = self.config.flat(), get_method_spec(self.config)
        # Hashing the family's name keeps the folder names of trials from earlier releases valid.
        # Other keys distinguish the models within a family.
        all_settings["method.name"] = method.family_name
        keys = [*settings_that_affect_results(self.config, *RUN_SECTIONS), *self.values]
        return {key: all_settings[key] for key in keys if key in all_settings and method.reads(key)}

    def identity(self) -> str:
        """Return a 10-character hash of the trial's non-default settings, which names its folder.

        Settings at their defaults are left out, so that neither a wider grid nor a later release
        with new keys renames a trial.
        """
        defaults = Config().flat()
        # A plugin's option or loss has no default here, so it counts whenever it is given.
        changed = {k: v for k, v in self.settings().items() if v != defaults.get(k, USE_DEFAULT)}
        return json_digest(changed)[:10]

    def folder(self, out: Path) -> Path:
        """Return the trial's folder within the sweep's folder `out`, without creating it.

        An existing folder with the trial's hash is reused. A new name consists of the varied
        values, the seed, the fold and the hash.
        """
        if existing := sorted((out / TRIALS).glob(f"*_{self.identity()}")):
            return existing[0]
        name_parts = {
            key.rpartition(".")[2]: Path(value).stem if key in PRESET_KEYS else value
            for key, value in self.values.items()
        }
        name_parts["seed"] = self.config.seed
        if self.config.folds:
            name_parts["fold"] = self.config.fold
        words = (
            re.sub(r"[^\w.]+", "-", format_override(*item), flags=re.A)
            for item in name_parts.items()
        )
        name = "_".join(word.strip("-") for word in words)[:_MAX_NAME_LENGTH]
        return out / TRIALS / f"{name}_{self.identity()}"


@dataclass(frozen=True)
class SweepGrid:
    """The search space of a sweep: the values to try for each key, and how many seeds and folds.

    Attributes:
        axes: The values of each varied key, as the text that would follow `key=` in an override.
        seeds: The number of consecutive seeds with which each combination is trained.
        folds: The number of cross-validation folds, or 1 for the store's validation split.
    """

    axes: dict[str, list[str]]
    seeds: int
    folds: int

    @classmethod
    def parse(cls, texts: Sequence[str], seeds: int, folds: int) -> Self:
        """Build a sweep's grid from `--grid` arguments such as `train.lr=[1e-3,2e-3]`.

        Raises:
            UserError: If an argument is malformed, a key is unknown, repeated or cannot vary, or
                the grid has too many trials.
        """
        axes: dict[str, list[str]] = {}
        for text in texts:
            key, values = _parse_axis(text)
            if key in axes or (key in PRESET_KEYS and axes.keys() & set(PRESET_KEYS)):
                raise UserError(f"--grid has {key} twice. Put all its values in one list.")
            axes[key] = values
        if "seed" in axes and seeds > 1:
            raise UserError("--seeds and --grid seed=[…] both choose the seeds. Give one.")
        if (count := math.prod(map(len, axes.values())) * seeds * folds) > MAX_TRIALS:
            raise UserError(f"That is {count:,} trials, over {MAX_TRIALS:,}. Narrow --grid.")
        return cls(axes, seeds, folds)

    def expand(self, load: Load, source: str | None, overrides: Sequence[str]) -> list[GridPoint]:
        """Expand the grid into the settings of one trial per combination of values, seed and fold.

        All trials get the same evaluation settings, and are scored on validation subjects.

        Args:
            load: A function that builds a config from a preset or file and a list of overrides. The
                config must already have adopted the store's data settings.
            source: The preset or YAML file that was given to `-c`, if any.
            overrides: `key=value` settings for all trials.

        Returns:
            The trials, ordered by seed, then by fold, and then by the grid's values.

        Raises:
            UserError: If a key has no effect, the grid conflicts with a fixed setting, or two
                combinations give the same trial.
        """
        fixed = [word.partition("=")[0].strip() for word in overrides]
        self._check_not_fixed(source, fixed)
        variants = list(self._combinations(load, source, overrides))
        configs = [variant.config for variant in variants]
        _check_keys_have_effect(
            [key for key in self.axes if key not in PRESET_KEYS], fixed, configs
        )
        _check_distinct(variants)
        if self.folds > 1 and any(config.folds for config in configs):
            raise UserError("--folds runs every fold. Leave out the settings fold and folds.")
        if "eval.split" in fixed and configs[0].eval.split != "val":
            raise UserError(
                "A sweep ranks on validation subjects only. Leave eval.split out, and "
                "`srdbm evaluate` the model that you choose."
            )
        # Presets differ in which slices they score, so all trials use the finest stride.
        scoring = min((config.eval for config in configs), key=lambda section: section.slice_stride)
        common_eval = {"eval": scoring.model_copy(update={"split": "val"})}
        folds = [{"fold": n, "folds": self.folds} for n in range(self.folds)]
        return [
            GridPoint(
                {key: value for key, value in combination.values.items() if key != "seed"},
                combination.config.model_copy(
                    update={"seed": combination.config.seed + seed, **common_eval, **fold}
                ),
            )
            for seed in range(self.seeds)
            for fold in (folds if self.folds > 1 else [{}])
            for combination in variants
        ]

    def _check_not_fixed(self, source: str | None, fixed: Sequence[str]) -> None:
        """Refuse a key that the grid varies and that `-c` or an override also fixes."""
        for key in self.axes:
            if key in fixed or (key in PRESET_KEYS and source):
                other = "-c" if key in PRESET_KEYS else f"{key}=VALUE"
                raise UserError(f"--grid varies {key}, and {other} fixes it. Give one of them.")

    def _combinations(
        self, load: Load, source: str | None, overrides: Sequence[str]
    ) -> Iterator[GridPoint]:
        """Yield the settings for each combination of the grid's values, before seeds and folds."""
        for texts in itertools.product(*self.axes.values()):
            given = dict(zip(self.axes, texts, strict=True))
            preset = next((given[key] for key in PRESET_KEYS if key in given), source)
            grid_overrides = [
                f"{key}={text}" for key, text in given.items() if key not in PRESET_KEYS
            ]
            config = load(preset, [*overrides, *grid_overrides])
            all_settings = config.flat()
            yield GridPoint(
                {key: all_settings.get(key, text) for key, text in given.items()}, config
            )


def _parse_axis(text: str) -> tuple[str, list[str]]:
    """Parse one `--grid KEY=[A,B]` argument into the key and its values as text."""
    key, equals, listed = (part.strip() for part in text.partition("="))
    is_list = listed.startswith("[") and listed.endswith("]")
    values = parse_yaml(listed if is_list else f"[{listed}]", f"--grid {key}")
    if not (key and equals and values and isinstance(values, list)):
        raise UserError(f"--grid {text} has no values. Write it as --grid 'train.lr=[1e-3,2e-3]'.")
    if key not in PRESET_KEYS:
        flatten_known_settings(Config, {key: ""}, "--grid")
    for pattern, cure in _UNVARIABLE_KEYS.items():
        if re.fullmatch(pattern, key):
            raise UserError(f"--grid cannot vary {key}. {cure}.")
    return key, [format_override("", value).removeprefix("=") for value in values]


def _check_keys_have_effect(
    varied: Sequence[str], fixed: Sequence[str], configs: Sequence[Config]
) -> None:
    """Check that each varied key affects every trial, and each fixed key at least one trial."""
    for key in (*varied, *fixed):
        non_readers = [
            get_method_spec(config)
            for config in configs
            if not get_method_spec(config).reads(key)
            # network.name=null selects srdbm's own network, to compare a plugin's with.
            and not (key == "network.name" and key in varied and not config.network.name)
        ]
        is_unused = bool(non_readers) if key in varied else len(non_readers) == len(configs)
        # A method that does not read sample.steps takes one step, so fixing it at 1 is harmless.
        says_one_step = key not in varied and key == "sample.steps" and configs[0].sample.steps == 1
        if is_unused and not says_one_step:
            raise UserError(
                f"{key} does nothing: {non_readers[0].label} does not read it. Leave it out."
            )
        if not is_read_by_stages(["train", "evaluate"], key):
            raise UserError(f"{key} does nothing: a sweep takes its store as it is. Leave it out.")
    for key in varied:
        needs = [ineffective_keys(config).get(key) for config in configs]
        if all(needs):
            raise UserError(f"--grid {key} does nothing without {needs[0]}. Set that too.")


def _check_distinct(variants: Sequence[GridPoint]) -> None:
    """Refuse a grid in which two combinations of values give the same effective settings."""
    by_identity: dict[str, GridPoint] = {}
    for variant in variants:
        if (earlier := by_identity.setdefault(variant.identity(), variant)) is not variant:
            both = (
                " ".join(itertools.starmap(format_override, v.values.items()))
                for v in (earlier, variant)
            )
            raise UserError(f"In --grid, {' and '.join(both)} are the same trial. Leave one out.")


def shared_settings(cells: Sequence[GridPoint], grid: SweepGrid) -> dict[str, Any]:
    """Return the training and evaluation settings that all of a sweep's trials have in common.

    A sweep may be continued only if these settings are unchanged. The result is empty if the grid
    varies the preset or the method, because either may change any key.
    """
    first, *others = (cell.settings() for cell in cells)
    shared = {
        key: value
        for key, value in first.items()
        if key not in grid.axes and all(other.get(key, value) == value for other in others)
    }
    varies_all = grid.axes.keys() & {*PRESET_KEYS, "method.name"}
    return {} if varies_all else shared | settings_that_affect_results(cells[0].config, "eval")
