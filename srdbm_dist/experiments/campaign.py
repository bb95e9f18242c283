"""The campaign that compares methods: it trains and evaluates each one, then tests the differences.

It has up to three workflows, each planned from the results of the one before: preparing the store,
a search for each method's learning rate, and the comparison itself.
"""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from srdbm_dist.config import Config, load_config, preset_names
from srdbm_dist.config.loading import ConfigLayer, merge_layers
from srdbm_dist.config.method_specs import UNTRAINED, find_spec, get_method_spec
from srdbm_dist.config.method_specs.baselines import CEILING
from srdbm_dist.config.parsing import flatten
from srdbm_dist.config.repeating import check_inherited_plugins
from srdbm_dist.config.schema import effective_sampling
from srdbm_dist.config.sections import SPLITS
from srdbm_dist.config.unused_keys import is_read_by_stages
from srdbm_dist.data.preparation.jobs import plan_preparation
from srdbm_dist.data.preparation.planning import plan_store
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.growth import find_recorded_state, split_fingerprints
from srdbm_dist.evaluation.comparison.jobs import plan_comparison
from srdbm_dist.evaluation.comparison.request import ComparisonRequest
from srdbm_dist.evaluation.jobs import plan_evaluation, plan_evaluation_after_training
from srdbm_dist.experiments.campaign_folder import CAMPAIGN_MARKER, SEARCH_FOLDER
from srdbm_dist.experiments.learning_rate_search import (
    LearningRateTrial,
    check_searchable,
    choose_best_rates,
    list_rate_trials,
)
from srdbm_dist.experiments.sweep.jobs import launch_sweep, plan_sweep
from srdbm_dist.experiments.sweep.trials import plan_training_trial
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.workflow import Stage, Workflow
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.checks import check_trainable
from srdbm_dist.training.jobs import plan_training
from srdbm_dist.utils.files import read_json, write_json


@dataclass(frozen=True)
class CampaignOptions:
    """What a campaign compares, and how it trains each method.

    Attributes:
        cohort: A folder of scans, a manifest or a store.
        out: The campaign's folder.
        methods: Names of methods, presets or YAML files. The first is tested against the others.
        preset: The preset or YAML file that sets the data, the networks' size and the run length.
        overrides: `key=value` settings for every method.
        rates: Multiples of each method's learning rate to search over. Empty for no search.
        search_share: The length of each run of that search, as a fraction of a full run.
        also_steps: Further numbers of sampling steps at which to score the diffusion methods.
        vgg19: torchvision's VGG19 weights, for SPSR.
        parallel: The most jobs that run at once on this machine. It does not apply on Slurm.
    """

    cohort: Path
    out: Path
    methods: Sequence[str]
    preset: str
    overrides: Sequence[str] = ()
    rates: Sequence[float] = ()
    search_share: float = 1
    also_steps: Sequence[int] = ()
    vgg19: Path | None = None
    parallel: int = 1


class Campaign:
    """Plans the workflows that train, evaluate and compare several methods on one store."""

    def __init__(self, options: CampaignOptions, placement: Placement) -> None:
        """Load and check every method's settings, so that a mistake is found before any work."""
        self.options, self.placement = options, placement
        self.out = Path(
            os.path.normpath(options.out.absolute())
        )  # as a comparison spells its folders
        has_store = (options.cohort / "store.json").exists()
        self.store = options.cohort if has_store else options.out / "store"
        self.base = load_config(options.preset, options.overrides)
        # Whatever its preset, every method is scored on the same slices.
        self.scoring = [f"{k}={v}" for k, v in self.base.flat().items() if k.startswith("eval.")]
        self.configs = {
            name: check_inherited_plugins(load_config(*self._config_source(name)))
            for name in options.methods
            if name != CEILING.name
        }
        self.trials: list[LearningRateTrial] = []
        for name, config in self.configs.items():
            if name not in UNTRAINED:
                check_trainable(config, 1, None)
                run = self._folder("runs", name)
                searched = list_rate_trials(name, run, config, options.rates, options.search_share)
                self.trials += searched or [LearningRateTrial(name, run)]
        self.extra_steps = {name: self._extra_steps(name) for name in options.methods}

    def launch(self, launcher: Launcher) -> bool:
        """Run the campaign's workflows in turn, and return whether the comparison is written.

        On Slurm this waits for the store and for the search, whose results the rest is planned on.
        """
        waiting = replace(launcher, wait=True)
        if self.store != self.options.cohort:
            waiting.launch(self.plan_preparation())
        if launcher.dry_run:
            print("# Then train, evaluate and compare:", ", ".join(self.options.methods))
            if not Store.is_finished(self.store):
                return False
        chosen = {trial.method: trial for trial in self.trials}
        if self.options.rates and self.trials:
            if not launch_sweep(waiting, self.plan_search()):
                return False
            chosen = choose_best_rates(self.trials, self.out / "search.csv")
            for name, best in chosen.items():
                if best.share < 1:
                    chosen[name] = LearningRateTrial(name, self._folder("runs", name), best.lr)
        return launcher.launch(self.plan_comparison(chosen))

    def plan_preparation(self) -> Workflow:
        """Plan the workflow that turns the cohort into the campaign's store."""
        config = _settings_for("prepare", self.base)
        plan = plan_store(self.options.cohort, self.store, config)
        return Workflow(self.store, [plan_preparation(plan, self.placement, None)], config)

    def plan_search(self) -> Workflow:
        """Plan the sweep that trains every method at each of the learning rates to be tried."""
        searched = {trial.method: self.configs[trial.method] for trial in self.trials}
        check_searchable(self._opened_store, searched)
        trials = [
            plan_training_trial(
                {"method": trial.method, "train.lr": trial.lr},
                self._opened_store,
                trial.run,
                self._training_config(trial),
                self._training_placement(trial),
            )
            for trial in self.trials
        ]
        parallel = len(trials) if self.placement.profile else self.options.parallel
        sweep = plan_sweep(self.out / SEARCH_FOLDER, trials, self.placement, parallel)

        def write_first_files() -> None:
            self._write_marker()
            sweep.write_first_files()

        return replace(sweep, write_first_files=write_first_files)

    def plan_comparison(self, chosen: dict[str, LearningRateTrial]) -> Workflow:
        """Plan each method's training and evaluations, and the comparison that needs them all.

        `chosen` holds the run of each method that needs training.
        """
        stages, evaluations, unfinished = [], {}, []
        for name in self.options.methods:
            training = self._plan_training(chosen[name]) if name in chosen else None
            if training:
                stages.append(training)
            for label, folder, config in self._evaluations(name):
                stages.append(self._plan_evaluation(name, training, folder, config))
                evaluations[f"{label}={folder}"] = folder
                if stages[-1].jobs:
                    unfinished.append(folder)
        comparison = ComparisonRequest.from_arguments(
            list(evaluations), self.out / "comparison", None
        )
        return Workflow(
            self.options.out,
            [*stages, plan_comparison(comparison, self.placement, unfinished)],
            name="campaign",
            max_parallel=None if self.placement.profile else self.options.parallel,
            write_first_files=self._write_marker,
        )

    @cached_property
    def _opened_store(self) -> Store:
        """The prepared store, with the scans that the campaign began on."""
        store, marker = Store.open(self.store), self.out / CAMPAIGN_MARKER
        started_on = read_json(marker).get("scans", {}) if marker.exists() else {}
        return find_recorded_state(store, started_on) or store

    def _write_marker(self) -> None:
        """Mark the folder as a campaign's, so that `status` and `cancel` find its stages."""
        methods, scans = list(self.options.methods), split_fingerprints(self._opened_store, SPLITS)
        write_json(self.out / CAMPAIGN_MARKER, {"methods": methods, "scans": scans})

    def _plan_training(self, trial: LearningRateTrial) -> Stage:
        """Plan the stage that trains one method at one learning rate."""
        config, placement = self._training_config(trial), self._training_placement(trial)
        name = Path(trial.method).stem
        return plan_training(self._opened_store, trial.run, config, placement, name)

    def _plan_evaluation(
        self, name: str, training: Stage | None, folder: Path, config: Config
    ) -> Stage:
        """Plan one evaluation of a method, behind its training if that is unfinished."""
        tasks = 1 if self.options.parallel > 1 else None
        # All methods are scored on the same scans, however the store grows while they train.
        scans = split_fingerprints(self._opened_store, SPLITS)
        if training and training.jobs and training.config:
            run, store = RunFolder(training.out), self._opened_store
            stage = plan_evaluation_after_training(
                run,
                training.config,
                store,
                folder,
                config,
                self.placement,
                tasks,
                scans,
                trust_code=True,
            )
            return replace(stage, needs=[training.out])
        model = str(training.out) if training else name
        # Neither a run nor an interpolation is a temporary download, so the stage stays valid.
        with plan_evaluation(
            model,
            self.store,
            folder,
            config,
            self.placement,
            tasks,
            scans,
            trust_code=bool(training and config.plugins),
        ) as stage:
            return stage

    def _evaluations(self, name: str) -> Iterator[tuple[str, Path, Config]]:
        """Yield the label, folder and settings of each evaluation of one method."""
        label, folder = self._label(name), self._folder("evals", name)
        config = self.configs.get(name) or load_config(None, self.scoring)
        if not config.plugins and self.base.plugins:  # they have the metrics of eval.extra_metrics
            config = config.model_copy(update={"plugins": self.base.plugins})
        yield label, folder, _settings_for("evaluate", config)
        for steps in self.extra_steps[name]:
            yield (
                f"{label}, {steps} {'step' if steps == 1 else 'steps'}",
                folder.with_name(f"{folder.name}-steps{steps}"),
                _settings_for("evaluate", config).changed("sample", steps=steps),
            )

    def _config_source(self, name: str) -> tuple[str, list[str]]:
        """Return the preset and the overrides that give one method's settings."""
        overrides = [*self.options.overrides, *self.scoring]
        if not _is_method(name):
            return name, overrides
        overrides.append(f"method.name={name}")
        spec = find_spec(name)
        if self.options.vgg19 and spec and spec.reads("method.vgg19"):
            overrides.append(f"method.vgg19={self.options.vgg19.absolute()}")
        return self.options.preset, overrides

    def _training_config(self, trial: LearningRateTrial) -> Config:
        """Load the settings for training one method at one learning rate."""
        preset, overrides = self._config_source(trial.method)
        overrides += trial.overrides(self.configs[trial.method])
        words = [word for word in overrides if is_read_by_stages(["train"], word)]
        return check_inherited_plugins(load_config(preset, words))

    def _training_placement(self, trial: LearningRateTrial) -> Placement:
        """Give a method no more ranks than its batch has samples, which may be just one."""
        batch = self.configs[trial.method].train.global_batch
        ranks = min(self.placement.ranks_per_node, batch)
        nodes = min(self.placement.nodes, batch // ranks)
        return replace(self.placement, nodes=nodes, ranks_per_node=ranks)

    def _label(self, name: str) -> str:
        """Return what the tables call an entry: a method's label, or a preset's or file's name."""
        if name in UNTRAINED:
            return UNTRAINED[name].label
        return get_method_spec(self.configs[name]).label if _is_method(name) else Path(name).stem

    def _folder(self, kind: str, name: str) -> Path:
        """Return a method's output folder within the campaign's subfolder `kind`."""
        return self.out / kind / Path(name).stem

    def _extra_steps(self, name: str) -> list[int]:
        """Check and return the further numbers of sampling steps at which a method is scored."""
        config = self.configs.get(name)
        if not config or not get_method_spec(config).reads("sample.steps"):
            return []
        wanted = set(self.options.also_steps) - {config.sample.steps}
        for steps in wanted:
            effective_sampling(config, config.sample.model_copy(update={"steps": steps}))
        return sorted(wanted)


def _is_method(name: str) -> bool:
    """Return whether an entry of --methods names a method, and not a preset or a file.

    A name that is both a method's and a preset's means the method only if it names a family.
    """
    spec = find_spec(name)
    return spec is not None and (name == spec.family_name or name not in preset_names())


def _settings_for(stage: str, config: Config) -> Config:
    """Drop the user's settings that a stage does not read, as it would warn of unused keys."""
    given = flatten(config.model_dump(mode="json", exclude_unset=True, exclude={"method"}))
    method = get_method_spec(config)
    kept = {
        key: value
        for key, value in given.items()
        if is_read_by_stages([stage], key) and method.reads(key)
    }
    if "plugins" in kept:  # the copy, since the files may be edited while a campaign waits
        kept["plugins"] = config.plugins
    return merge_layers([ConfigLayer("the campaign's settings", kept)])
