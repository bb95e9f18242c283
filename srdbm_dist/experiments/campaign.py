"""The comparison of methods: a sweep of learning rates, then training, testing and comparing."""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from srdbm_dist.config import Config, load_config
from srdbm_dist.config.loading import as_override
from srdbm_dist.config.method_specs import UNTRAINED, describe, named
from srdbm_dist.config.method_specs.baselines import CEILING
from srdbm_dist.config.parsing import flatten
from srdbm_dist.config.schema import sampling_as_run
from srdbm_dist.config.unused_keys import is_for
from srdbm_dist.data.store.contents import Store
from srdbm_dist.experiments.learning_rate_search import (
    Trial,
    check_searchable,
    choose_best,
    trials_of,
)
from srdbm_dist.experiments.runner import Runner
from srdbm_dist.experiments.scripts import run_to_the_end
from srdbm_dist.experiments.sweep.trials import Planned, training_trial
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.operations.folders import CAMPAIGN, SEARCH
from srdbm_dist.training.checks import check_trainable
from srdbm_dist.utils.files import write_json


def settings_for(stage: str, config: Config) -> list[str]:
    """Only what was given and the stage reads, so that it has nothing to warn of."""
    given = flatten(config.model_dump(mode="json", exclude_unset=True, exclude={"method"}))
    return [
        as_override(key, value)
        for key, value in given.items()
        if is_for([stage], key) and describe(config).reads(key)
    ]


class Campaign:
    def __init__(self, arguments: argparse.Namespace) -> None:
        self.arguments, self.out = arguments, arguments.out
        self.runner = Runner(arguments.parallel)
        self.on = ["--on", arguments.on, *["--dry-run"] * arguments.dry_run]
        has_store = (arguments.cohort / "store.json").exists()
        self.store = arguments.cohort if has_store else self.out / "store"
        # Whatever its preset, every method is scored on the same slices.
        self.base = load_config(arguments.config, arguments.settings)
        self.scoring = [f"{k}={v}" for k, v in self.base.flat().items() if k.startswith("eval.")]
        self.names: list[str] = arguments.methods.split(",")
        self.configs: dict[str, Config] = {
            name: load_config(*self._source(name)) for name in self.names if name != CEILING.name
        }
        self.placement = Placement.parse(arguments.on, arguments.nodes, arguments.ranks_per_node)
        self.trials: list[Trial] = []
        for name, config in self.configs.items():
            if name not in UNTRAINED:
                check_trainable(config, 1, None)
                run = self._folder("runs", name)
                searched = trials_of(name, run, config, arguments.rates, arguments.search_share)
                self.trials += searched or [Trial(name, run)]
        self.chosen = {trial.method: trial for trial in self.trials}
        self.other_steps = {name: self._other_steps(name) for name in self.names}

    def _source(self, name: str) -> tuple[str, list[str]]:
        overrides = [*self.arguments.settings, *self.scoring]
        if not named(name):
            return name, overrides
        overrides.append(f"method.name={name}")
        if self.arguments.vgg19 and any(each.reads("method.vgg19") for each in named(name)):
            overrides.append(f"method.vgg19={self.arguments.vgg19.absolute()}")
        return self.arguments.config, overrides

    def _label(self, name: str) -> str:
        if name in UNTRAINED:
            return UNTRAINED[name].label
        return describe(self.configs[name]).label if named(name) else Path(name).stem

    def _folder(self, kind: str, name: str) -> Path:
        return self.out / kind / Path(name).stem

    def _other_steps(self, name: str) -> list[int]:
        config = self.configs.get(name)
        if not config or not describe(config).reads("sample.steps"):
            return []
        wanted = set(self.arguments.also_steps) - {config.sample.steps}
        for steps in wanted:
            sampling_as_run(config, config.sample.model_copy(update={"steps": steps}))
        return sorted(wanted)

    def _evaluations(self, name: str) -> Iterator[tuple[str, Path, list[str]]]:
        """Each one's label, folder and own settings."""
        label, folder = self._label(name), self._folder("evals", name)
        yield label, folder, []
        for steps in self.other_steps[name]:
            beside = folder.with_name(f"{folder.name}-steps{steps}")
            yield f"{label}, {steps} step{'s' * (steps > 1)}", beside, [f"sample.steps={steps}"]

    def prepare(self) -> int:
        if self.store == self.arguments.cohort:
            return 0
        settings = settings_for("prepare", self.base)
        words = ["prepare", self.arguments.cohort, "-o", self.store, *settings]
        return self.runner.run(*words, *self.on, "--wait")

    def _placement(self, trial: Trial) -> Placement:
        """Published batches go down to 1, and a rank needs at least one sample."""
        batch = self.configs[trial.method].train.global_batch
        ranks = min(self.placement.ranks_per_node, batch)
        nodes = min(self.placement.nodes, batch // ranks)
        return replace(self.placement, nodes=nodes, ranks_per_node=ranks)

    def _settings(self, trial: Trial) -> tuple[str, list[str]]:
        preset, overrides = self._source(trial.method)
        overrides += trial.overrides(self.configs[trial.method])
        return preset, [word for word in overrides if is_for(["train"], word)]

    def _planned(self, trial: Trial) -> Planned:
        values, config = (
            {"method": trial.method, "train.lr": trial.lr},
            load_config(*self._settings(trial)),
        )
        return training_trial(values, self.store, trial.run, config, self._placement(trial))

    def train(self, trial: Trial, *flags: str) -> int:
        (preset, overrides), placement = self._settings(trial), self._placement(trial)
        words = ["train", self.store, "-o", trial.run, "-c", preset, *overrides, *self.on, *flags]
        words += ["--nodes", placement.nodes, "--ranks-per-node", placement.ranks_per_node]
        return self.runner.run(*words, quiet="--dry-run" in flags)

    def search(self, planned: list[Planned]) -> None:
        at_once = len(planned) if self.placement.profile else self.arguments.parallel
        run_to_the_end(self.out / SEARCH, planned, self.placement, at_once, dry_run=False)
        self.chosen = choose_best(self.trials, self.out / "search.csv")
        for name, best in self.chosen.items():
            if best.share < 1:
                self.chosen[name] = Trial(name, self._folder("runs", name), best.lr)

    def train_and_evaluate(self, name: str) -> int:
        trial = self.chosen.get(name)
        code = self.train(trial, "--register", Path(name).stem) if trial else 0
        settings = settings_for(
            "evaluate", self.configs.get(name) or load_config(None, self.scoring)
        )
        for _, folder, own in self._evaluations(name):
            words = ["evaluate", trial.run if trial else name, self.store, "-o", folder]
            words += ["--jobs", 1] * (self.arguments.parallel > 1)
            code = code or self.runner.run(*words, *settings, *own, *self.on)
        return code

    def run(self) -> int:
        if code := self.prepare():
            return code
        if self.arguments.dry_run:
            print("# Then train, evaluate and compare:", ", ".join(self.names))
            return max(map(self.train, self.trials), default=0) if self.store.exists() else 0
        searched = []
        if self.arguments.rates:
            check_searchable(Store.open(self.store), {n: self.configs[n] for n in self.chosen})
            searched = [self._planned(trial) for trial in self.trials]
        elif code := max((self.train(trial, "--dry-run") for trial in self.trials), default=0):
            return code
        write_json(self.out / CAMPAIGN, {"methods": self.names})  # for status and cancel
        if searched:
            self.search(searched)
        if failed := self.runner.each(self.train_and_evaluate, self.names):
            print(f"Unfinished: {', '.join(failed)}. Run this again to continue.", file=sys.stderr)
            return max(failed.values())
        evaluations = [f"{label}={at}" for n in self.names for label, at, _ in self._evaluations(n)]
        words = ["-o", self.out / "comparison", *self.on, *["--wait"] * self.arguments.wait]
        return self.runner.run("compare", *evaluations, *words)
