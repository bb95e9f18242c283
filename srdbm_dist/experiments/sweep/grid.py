"""From `--grid`, `--seeds` and `--folds` to the settings of every trial."""

import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from srdbm_dist.config.loading import as_override
from srdbm_dist.config.method_specs import describe
from srdbm_dist.config.parsing import known_settings, parse_yaml
from srdbm_dist.config.resume_keys import RUN_SECTIONS, deciding_settings
from srdbm_dist.config.schema import Config
from srdbm_dist.config.unused_keys import is_for, switched_off
from srdbm_dist.errors import UserError
from srdbm_dist.experiments.sweep.record import TRIALS
from srdbm_dist.utils.files import json_digest

PRESET_KEYS = ("preset", "config")
MOST_TRIALS = 2000
_LONGEST_NAME = 80
_NOT_VARIED = {
    r"fold|folds": "Use --folds",
    r"data\..*|input\..*": "A sweep has one store. Prepare a store and a sweep for each value",
    r"eval\..*": "Every trial must be scored alike. Give one value, as KEY=VALUE",
    r"tracking\..*": "It changes no result. Give one value, as KEY=VALUE",
}

Load = Callable[[str | None, Sequence[str]], Config]  # from a preset or a file, and overrides


@dataclass(frozen=True)
class Cell:
    """One trial's settings, and the `values` of the varied keys."""

    values: dict[str, Any]
    config: Config

    def settings(self) -> dict[str, Any]:
        """All that decides its weights."""
        every, method = self.config.flat(), describe(self.config)
        # The family's name keeps the identity of released trials. Other keys tell its models apart.
        every["method.name"] = method.family_name
        keys = [*deciding_settings(self.config, *RUN_SECTIONS), *self.values]
        return {key: every[key] for key in keys if key in every and method.reads(key)}

    def identity(self) -> str:
        """Defaults do not count, so neither a wider grid nor a later release renames a trial."""
        usual = Config().flat()
        return json_digest({k: v for k, v in self.settings().items() if v != usual[k]})[:10]

    def folder(self, out: Path) -> Path:
        if known := sorted((out / TRIALS).glob(f"*_{self.identity()}")):
            return known[0]
        shown = {key.rpartition(".")[2]: value for key, value in self.values.items()}
        shown |= {key: Path(shown[key]).stem for key in PRESET_KEYS if key in shown}
        shown |= {"seed": self.config.seed} | (
            {"fold": self.config.fold} if self.config.folds else {}
        )
        words = (re.sub(r"[^\w.]+", "-", as_override(*item), flags=re.A) for item in shown.items())
        name = "_".join(word.strip("-") for word in words)[:_LONGEST_NAME]
        return out / TRIALS / f"{name}_{self.identity()}"


@dataclass(frozen=True)
class Grid:
    """`axes` hold each key's values, as text."""

    axes: dict[str, list[str]]
    seeds: int
    folds: int

    @classmethod
    def parse(cls, texts: Sequence[str], seeds: int, folds: int) -> Self:
        axes: dict[str, list[str]] = {}
        for text in texts:
            key, values = _axis(text)
            if key in axes or (key in PRESET_KEYS and axes.keys() & set(PRESET_KEYS)):
                raise UserError(f"--grid has {key} twice. Put all its values in one list.")
            axes[key] = values
        if "seed" in axes and seeds > 1:
            raise UserError("--seeds and --grid seed=[…] both choose the seeds. Give one.")
        if (count := math.prod(map(len, axes.values())) * seeds * folds) > MOST_TRIALS:
            raise UserError(f"That is {count:,} trials, over {MOST_TRIALS:,}. Narrow --grid.")
        return cls(axes, seeds, folds)

    def cells(self, load: Load, source: str | None, overrides: Sequence[str]) -> list[Cell]:
        """`load` must give configs that have adopted the store."""
        fixed = [word.partition("=")[0].strip() for word in overrides]
        self._check_beside(source, fixed)
        variants = list(self._variants(load, source, overrides))
        configs = [variant.config for variant in variants]
        _check_read([key for key in self.axes if key not in PRESET_KEYS], fixed, configs)
        _check_distinct(variants)
        if self.folds > 1 and any(config.folds for config in configs):
            raise UserError("--folds runs every fold. Leave out the settings fold and folds.")
        if "eval.split" in fixed and configs[0].eval.split != "val":
            raise UserError(
                "A sweep ranks on validation subjects only. Leave eval.split out, and "
                "`srdbm evaluate` the model that you choose."
            )
        # Presets differ in which slices they score.
        scoring = min((each.eval for each in configs), key=lambda each: each.slice_stride)
        alike = {"eval": scoring.model_copy(update={"split": "val"})}
        folds = [{"fold": n, "folds": self.folds} for n in range(self.folds)]
        return [
            Cell(
                {key: value for key, value in each.values.items() if key != "seed"},
                each.config.model_copy(update={"seed": each.config.seed + seed, **alike, **fold}),
            )
            for seed in range(self.seeds)
            for fold in (folds if self.folds > 1 else [{}])
            for each in variants
        ]

    def _check_beside(self, source: str | None, fixed: Sequence[str]) -> None:
        for key in self.axes:
            if key in fixed or (key in PRESET_KEYS and source):
                other = "-c" if key in PRESET_KEYS else f"{key}=VALUE"
                raise UserError(f"--grid varies {key}, and {other} fixes it. Give one of them.")

    def _variants(self, load: Load, source: str | None, overrides: Sequence[str]) -> Iterator[Cell]:
        for texts in itertools.product(*self.axes.values()):
            given = dict(zip(self.axes, texts, strict=True))
            preset = next((given[key] for key in PRESET_KEYS if key in given), source)
            own = [f"{key}={text}" for key, text in given.items() if key not in PRESET_KEYS]
            config = load(preset, [*overrides, *own])
            every = config.flat()
            yield Cell({key: every.get(key, text) for key, text in given.items()}, config)


def _axis(text: str) -> tuple[str, list[str]]:
    key, equals, listed = (part.strip() for part in text.partition("="))
    is_list = listed.startswith("[") and listed.endswith("]")
    values = parse_yaml(listed if is_list else f"[{listed}]", f"--grid {key}")
    if not (key and equals and values and isinstance(values, list)):
        raise UserError(f"--grid {text} has no values. Write it as --grid 'train.lr=[1e-3,2e-3]'.")
    if key not in PRESET_KEYS:
        known_settings(Config, {key: ""}, "--grid")
    for pattern, cure in _NOT_VARIED.items():
        if re.fullmatch(pattern, key):
            raise UserError(f"--grid cannot vary {key}. {cure}.")
    return key, [as_override("", value).removeprefix("=") for value in values]


def _check_read(varied: Sequence[str], fixed: Sequence[str], configs: Sequence[Config]) -> None:
    """A varied key must count in every trial, and a fixed one in some."""
    for key in (*varied, *fixed):
        deaf = [describe(config) for config in configs if not describe(config).reads(key)]
        is_idle = bool(deaf) if key in varied else len(deaf) == len(configs)
        says_one_step = key not in varied and key == "sample.steps" and configs[0].sample.steps == 1
        if is_idle and not says_one_step:
            raise UserError(f"{key} does nothing: {deaf[0].label} does not read it. Leave it out.")
        if not is_for(["train", "evaluate"], key):
            raise UserError(f"{key} does nothing: a sweep takes its store as it is. Leave it out.")
    for key in varied:
        if all(needs := [switched_off(config).get(key) for config in configs]):
            raise UserError(f"--grid {key} does nothing without {needs[0]}. Set that too.")


def _check_distinct(variants: Sequence[Cell]) -> None:
    first: dict[str, Cell] = {}
    for variant in variants:
        if (twin := first.setdefault(variant.identity(), variant)) is not variant:
            both = (
                " ".join(itertools.starmap(as_override, v.values.items())) for v in (twin, variant)
            )
            raise UserError(f"In --grid, {' and '.join(both)} are the same trial. Leave one out.")


def shared_settings(cells: Sequence[Cell], grid: Grid) -> dict[str, Any]:
    """What all trials have alike. A preset or a method in the grid may vary any key."""
    first, *others = (cell.settings() for cell in cells)
    alike = {
        key: value
        for key, value in first.items()
        if key not in grid.axes and all(own.get(key, value) == value for own in others)
    }
    varies_all = grid.axes.keys() & {*PRESET_KEYS, "method.name"}
    return {} if varies_all else alike | deciding_settings(cells[0].config, "eval")
