"""A sweep's trials as stages. Planning writes nothing, so a refusal leaves no trace."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from srdbm_dist.config.loading import DEFAULT_PRESET, load_config
from srdbm_dist.config.resume_keys import deciding_settings
from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import UserError
from srdbm_dist.evaluation.request import MARKER as EVALUATION_MARKER
from srdbm_dist.evaluation.request import Request
from srdbm_dist.experiments import calls
from srdbm_dist.experiments.pipeline import planned_evaluation, train_job, train_stage
from srdbm_dist.experiments.sweep.grid import Grid, shared_settings
from srdbm_dist.experiments.sweep.record import Sweep, Trial
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.workflow import Stage
from srdbm_dist.tracking.run_folder import Run
from srdbm_dist.training.fine_tuning import Parent
from srdbm_dist.utils.files import folder_label


@dataclass(frozen=True)
class Planned:
    """`values` are those of the varied keys."""

    values: Mapping[str, Any]
    config: Config
    stage: Stage
    run: Path | None = None
    evaluation: Path | None = None

    def trial(self, out: Path) -> Trial:
        run, evaluation = (
            folder and os.path.relpath(folder, out) for folder in (self.run, self.evaluation)
        )
        has_a_folder = self.run and self.evaluation
        return Trial(
            name=(self.stage.out.parent if has_a_folder else self.stage.out).name,
            values=dict(self.values),
            seed=self.config.seed if self.run else None,
            fold=self.config.fold,
            run=run,
            evaluation=evaluation,
        )


def sweep_of(out: Path, trials: Sequence[Planned], **more: Any) -> Sweep:
    tracking = trials[0].config.tracking
    return Sweep(
        trials=[planned.trial(out) for planned in trials],
        experiment=tracking.experiment,
        is_tracked=tracking.enabled,
        patience_seconds=tracking.patience_seconds,
        **more,
    ).continuing(out)


def training_trial(
    values: Mapping[str, Any], store: Path, run: Path, config: Config, placement: Placement
) -> Planned:
    """Judged by the validation at its last step."""
    if not Store.open(store).in_fold(config.own_fold).scans("val"):
        raise UserError(f"{store} has no validation subjects to rank on. Prepare it with some.")
    return Planned(values, config, train_stage(store, run, config, placement, None), run)


@contextmanager
def scoring_trial(
    values: Mapping[str, Any],
    model: str,
    store: Path,
    evaluation: Path,
    config: Config,
    placement: Placement,
    jobs: int = 1,
) -> Iterator[Planned]:
    """Of a model that exists."""
    with planned_evaluation(model, store, evaluation, config, placement, jobs) as stage:
        yield Planned(values, config, stage, evaluation=evaluation)


def whole_trial(
    values: Mapping[str, Any],
    store: Store,
    folder: Path,
    config: Config,
    placement: Placement,
    register: str | None,
    parent: Parent | None,
) -> Planned:
    """One job trains and then scores, so that a trial waits in the queue once."""
    run, evaluation = Run(folder.absolute() / "run"), folder.absolute() / "eval"
    stage = train_stage(store.path, run.path, config, placement, register, parent)
    request = Request(run.model, folder_label(run.path), store.path.absolute(), evaluation, config)
    if not run.is_complete and (evaluation / EVALUATION_MARKER).exists():
        raise UserError(f"{evaluation} is of a model that is gone. Delete it, to train again.")
    request.check(request.settings() if run.is_complete else deciding_settings(config, "eval"))
    warnings = [*stage.warnings, *request.stride_warnings(store.in_fold(config.own_fold))]
    stage = replace(stage, warnings=warnings)
    if request.is_complete:
        claims = stage.claim, partial(calls.track, request)
        stage = replace(stage, claim=partial(calls.in_turn, *claims))
    else:
        (job,) = stage.jobs or [train_job(store.path, run.path, config, register, parent)]
        job = replace(job, call=partial(calls.train_and_score, job.call, request))
        stage = replace(stage, jobs=[job], backbones=[*stage.backbones, "alexnet"], is_tracked=True)
    return Planned(values, config, stage, run.path, evaluation)


def grid_sweep(
    store: Path,
    out: Path,
    grid: Grid,
    source: str | None,
    overrides: Sequence[str],
    placement: Placement,
    *,
    register: str | None = None,
    parent: Parent | None = None,
    metric: str = "psnr",
) -> tuple[Sweep, list[Planned]]:
    cohort = Store.open(store)

    def load(preset: str | None, words: Sequence[str]) -> Config:
        if parent:
            return cohort.adopt(parent.config(preset, words))
        return cohort.adopt(load_config(preset or DEFAULT_PRESET, words))

    cells = grid.cells(load, source, overrides)
    if not all(cell.config.folds for cell in cells) and not cohort.scans("val"):
        raise UserError(f"{store} has no validation subjects to rank on. Add --folds.")
    shared = shared_settings(cells, grid) | {
        "STORE": [cohort.fingerprint(split)[:12] for split in ("train", "val")],
        "--init": parent and parent.card.weights_sha256[:12],
    }
    trials = [
        whole_trial(cell.values, cohort, cell.folder(out), cell.config, placement, register, parent)
        for cell in cells
    ]
    return sweep_of(out, trials, shared=shared, metric=metric), trials
