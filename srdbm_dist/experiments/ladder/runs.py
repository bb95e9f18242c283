"""Planning and launching the training runs of a scaling ladder.

A ladder is one sweep whose list of trials grows in rounds, because the learning rate of the longer
runs is chosen from the scores of the shorter ones. Every round is derived from the results on disk,
so repeating the command continues the ladder.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from srdbm_dist.config.loading import load_config
from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.config.repeating import check_inherited_plugins
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import RUN_LENGTH_KEYS
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.growth import split_fingerprints
from srdbm_dist.errors import UserError
from srdbm_dist.experiments.sweep.grid import GridPoint
from srdbm_dist.experiments.sweep.jobs import launch_sweep, open_sweep_store, plan_sweep
from srdbm_dist.experiments.sweep.plugin_versions import check_plugin_versions
from srdbm_dist.experiments.sweep.results import TrialResult
from srdbm_dist.experiments.sweep.trials import PlannedTrial, plan_full_trial
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.training.checks import check_trainable

_SCALED_WIDTHS = ("fine_width", "step_width")  # they keep their proportion to network.width
# The best learning rate falls with about this power of the steps, as Bjorck et al. (2025) also
# found for language models. The rate of a short run can make a long run collapse.
_LENGTH_EXPONENT = -1 / 3
_OWN_KEYS = {"network.width": "--widths"} | {f"train.{key}": "--steps" for key in RUN_LENGTH_KEYS}


@dataclass(frozen=True)
class LadderOptions:
    """What a scaling ladder varies. The middle width is the central one in ascending order.

    Attributes:
        preset: The preset or YAML file whose network is scaled.
        overrides: `key=value` settings for every run.
        widths: The values of `network.width`. None takes the preset's, its half and its double.
        steps: The lengths of training, in optimiser steps. Every width is trained for each.
        rates: The multiples of the preset's learning rate with which each search starts.
        searched_lengths: At how many of the shortest lengths each width's rate is searched. The
            longer runs take the rate of the longest search, divided by the cube root of how many
            times longer they are.
        widenings: How often a search may add a rate, twice or half the best, while the best rate is
            the highest or lowest that it has tried.
        subjects: Smaller numbers of training subjects, for the middle width at the longest length.
        batches: Other global batches, for the middle width. Each has a search of its own, on as
            many samples as the longest search.
        seeds: The number of seeds for the middle width at the middle length.
    """

    preset: str
    overrides: Sequence[str] = ()
    widths: Sequence[int] | None = None
    steps: Sequence[int] = (300, 1000, 3000)
    rates: Sequence[float] = (0.5, 1, 2)
    searched_lengths: int = 2
    widenings: int = 3
    subjects: Sequence[int] = ()
    batches: Sequence[int] = ()
    seeds: int = 3


class Rung(NamedTuple):
    """One point of a scaling ladder: everything that it varies, except the learning rate."""

    width: int
    steps: int
    batch: int
    subjects: int
    seed: int


class Measurement(NamedTuple):
    """The result of one run of a scaling ladder.

    Attributes:
        rung: What was trained.
        lr: The learning rate.
        parameters: The number of the network's parameters.
        tflop: The floating-point operations of the whole training, in units of 10¹².
        train_seconds: The training time.
        scores: The mean of each metric over the validation subjects.
    """

    rung: Rung
    lr: float
    parameters: int
    tflop: float
    train_seconds: float
    scores: dict[str, float]


class _LadderPoint(GridPoint):
    """A trial's settings, which count the number of training subjects as one more setting."""

    def settings(self) -> dict[str, Any]:
        """Return the settings whose hash names the trial's folder."""
        return super().settings() | {"subjects": self.values["subjects"]}


class Ladder:
    """A scaling ladder of one preset on one store.

    Attributes:
        widths: The widths, in ascending order.
        lengths: The numbers of steps, in ascending order.
        centre: The middle width at the middle length, with the preset's batch and all subjects.
    """

    def __init__(
        self, store: Path, out: Path, options: LadderOptions, placement: Placement
    ) -> None:
        """Check the options and every run's settings, to find a mistake before any work."""
        self.out, self.options, self._placement = out, options, placement
        self._store = open_sweep_store(store, out)
        self._base = base = self._load(())
        _check_options(options, base, self._store)
        own = base.network.width
        self.widths = sorted(set(options.widths or (_even(own / 2), own, 2 * own)))
        self.lengths = sorted(set(options.steps))
        # Each smaller set of subjects is a part of every larger set.
        subjects = self._store.contents.splits["train"]
        self._subjects = np.random.default_rng(self._store.contents.seed).permutation(subjects)
        width, steps = (values[(len(values) - 1) // 2] for values in (self.widths, self.lengths))
        self.centre = Rung(width, steps, base.train.global_batch, len(subjects), base.seed)
        self._trials: dict[tuple[Rung, float], PlannedTrial] = {}
        ranks = placement.nodes * placement.ranks_per_node
        for rung in (*self._searched_rungs(), *self._other_rungs()):
            check_trainable(self._config(rung, base.train.lr), ranks, self._store)

    def launch(self, launcher: Launcher, parallel: int | None) -> list[Measurement] | None:
        """Run the ladder's rounds in turn, and return every run's result, or None for a dry run.

        Raises:
            UnfinishedTrialsError: If a run has failed or was stopped.
        """
        while True:
            runs = self._list_runs()
            results = [result for run in runs if (result := self._measure(*run))]
            trials = [self._plan(*run) for run in runs]
            shared = {
                "STORE": list(split_fingerprints(self._store).values()),
                **check_plugin_versions(self.out, [trial.config for trial in trials]),
            }
            sweep = plan_sweep(self.out, trials, self._placement, parallel, shared=shared)
            if not launch_sweep(replace(launcher, wait=True), sweep):
                return None
            if len(results) == len(runs):
                return results
            self._trials.clear()  # their stages still hold the jobs that have now ended

    def _searched_rungs(self) -> list[Rung]:
        """List the rungs at which the learning rate is searched."""
        centre, lengths = self.centre, self.lengths[: self.options.searched_lengths]
        samples = lengths[-1] * centre.batch
        by_size = [centre._replace(width=w, steps=n) for w in self.widths for n in lengths]
        by_batch = [
            centre._replace(batch=batch, steps=max(1, round(samples / batch)))
            for batch in self.options.batches
        ]
        return list(dict.fromkeys([*by_size, *by_batch]))

    def _other_rungs(self) -> list[Rung]:
        """List the rungs that take their learning rate from a search at the same width."""
        centre, longest = self.centre, self.lengths[-1]
        return [
            *(centre._replace(width=w, steps=n) for w in self.widths for n in self.lengths),
            *(centre._replace(seed=centre.seed + n) for n in range(1, self.options.seeds)),
            *(centre._replace(steps=longest, subjects=n) for n in self.options.subjects),
        ]

    def _list_runs(self) -> list[tuple[Rung, float]]:
        """List the rung and learning rate of each run that the results so far call for."""
        runs, chosen = [], {}
        for rung in self._searched_rungs():
            rates, chosen[rung] = self._search(rung)
            runs += [(rung, lr) for lr in rates]
        longest_search = self.lengths[: self.options.searched_lengths][-1]
        for rung in self._other_rungs():
            source = self.centre._replace(width=rung.width, steps=min(rung.steps, longest_search))
            if lr := chosen[source]:
                runs.append((rung, _round(lr * (rung.steps / source.steps) ** _LENGTH_EXPONENT)))
        return list(dict.fromkeys(runs))

    def _search(self, rung: Rung) -> tuple[list[float], float | None]:
        """Return the learning rates to try at a rung, and the best, or None if it is not known."""
        rates = sorted({_round(times * self._base.train.lr) for times in self.options.rates})
        most = len(rates) + self.options.widenings
        while True:
            results = [result for lr in rates if (result := self._measure(rung, lr))]
            if len(results) < len(rates):
                return rates, None
            best = max(results, key=lambda result: result.scores["psnr"]).lr
            if len(rates) in (1, most) or rates[0] < best < rates[-1]:
                return rates, best
            rates = sorted([*rates, _round(best / 2 if best == rates[0] else 2 * best)])

    def _load(self, settings: Sequence[str]) -> Config:
        """Load the preset with the user's overrides and then `settings`, to score on validation."""
        words = [*self.options.overrides, *settings, "eval.split=val"]
        config = check_inherited_plugins(load_config(self.options.preset, words))
        return self._store.apply_data_settings(config)

    def _config(self, rung: Rung, lr: float) -> Config:
        """Load the settings of one run."""
        network, spec = self._base.network, get_method_spec(self._base)
        widths = [
            f"network.{key}={_even(own * rung.width / network.width)}"
            for key in _SCALED_WIDTHS
            if (own := getattr(network, key)) and spec.reads(f"network.{key}")
        ]
        return self._load(
            [
                *(f"network.width={rung.width}", *widths, f"seed={rung.seed}"),
                *(
                    f"train.steps={rung.steps}",
                    f"train.global_batch={rung.batch}",
                    f"train.lr={lr}",
                ),
            ]
        )

    def _plan(self, rung: Rung, lr: float) -> PlannedTrial:
        """Plan the trial that trains and scores one run."""
        if (rung, lr) not in self._trials:
            config, kept = self._config(rung, lr), set(self._subjects[: rung.subjects])
            values = {"network.width": rung.width, "train.steps": rung.steps, "train.lr": lr}
            values |= {"train.global_batch": rung.batch, "subjects": rung.subjects}
            folder = _LadderPoint(values, config).folder(self.out)
            scans = self._store.contents.scans
            store = self._store.with_scans(
                scan for scan in scans if scan.split != "train" or scan.subject in kept
            )
            self._trials[rung, lr] = plan_full_trial(
                values, store, folder, config, self._placement, None, None
            )
        return self._trials[rung, lr]

    def _measure(self, rung: Rung, lr: float) -> Measurement | None:
        """Read the result of one run, or return None if the run is unfinished."""
        record = self._plan(rung, lr).to_record(self.out)
        if not record.is_done(self.out):
            return None
        result = TrialResult.read_finished(self.out, record)
        last = result.validation or {}
        if not result.summary or "flops_per_second" not in last:
            raise UserError(
                f"The operations of {self.out / record.folders[0]} were not counted, and a ladder "
                "needs them. Its log gives the reason. `srdbm sweep` works without the count."
            )
        sample_flops = last["flops_per_second"] / last["slices_per_second"]
        tflop = sample_flops * last["step"] * rung.batch / 1e12
        parameters = result.summary["cost"]["parameters"]
        return Measurement(rung, lr, parameters, tflop, last["train_seconds"], result.scores)


def _even(width: float) -> int:
    """Round a number of channels to the nearest even number above zero."""
    return 2 * max(1, round(width / 2))


def _round(lr: float) -> float:
    """Round a learning rate to four significant digits, so that it has one spelling."""
    return float(f"{lr:.4g}")


def _check_options(options: LadderOptions, base: Config, store: Store) -> None:
    """Raise `UserError` if a ladder's options do not fit each other, the preset or the store."""
    for key, _, value in (word.partition("=") for word in options.overrides):
        if flag := _OWN_KEYS.get(key.strip()):
            raise UserError(f"A ladder sets {key} itself. Leave it out, and use {flag}.")
        if key.strip() == "eval.split" and value != "val":
            raise UserError("A ladder scores the validation subjects only. Leave eval.split out.")
    if not (spec := get_method_spec(base)).reads("network.width"):
        raise UserError(
            f"A ladder varies network.width, which {spec.label} does not read. Use `srdbm sweep`."
        )
    if base.folds:
        raise UserError("A ladder uses the store's validation split. Leave fold and folds out.")
    if base.train.patience or base.train.first_stage:
        raise UserError(
            "A ladder trains every network whole, and for its full length. Leave train.patience "
            "and train.first_stage out."
        )
    if not store.scans("val"):
        raise UserError(f"{store.path} has no validation subjects to score. Prepare it with some.")
    if max(options.subjects, default=0) > (count := len(store.contents.splits["train"])):
        raise UserError(
            f"--subjects can be at most {count}, the training subjects of {store.path}."
        )
