"""Planning the trials of a sweep as stages that train a model, score one, or do both."""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import Split
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.growth import split_fingerprints
from srdbm_dist.errors import UserError
from srdbm_dist.evaluation.jobs import log_unless_logged, plan_evaluation, run_gathering
from srdbm_dist.evaluation.request import MARKER, EvaluationRequest
from srdbm_dist.experiments.sweep.record import TrialRecord
from srdbm_dist.jobs.job import Task
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.workflow import Stage
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.fine_tuning import ParentModel
from srdbm_dist.training.jobs import build_training_job, plan_training
from srdbm_dist.utils.files import folder_label


@dataclass(frozen=True)
class PlannedTrial:
    """One trial of a sweep before it is launched: its settings, its stage and its folders.

    Attributes:
        values: The trial's values of the keys that the sweep varies.
        config: All of the trial's settings.
        stage: The jobs that the trial still needs.
        run: The folder of its training run, if it trains.
        evaluation: The folder of its evaluation, if it has one.
        register: The name under which its model is registered, if any.
    """

    values: Mapping[str, Any]
    config: Config
    stage: Stage
    run: Path | None = None
    evaluation: Path | None = None
    register: str | None = None

    def to_record(self, out: Path) -> TrialRecord:
        """Return the trial's entry in `sweep.json`, with folders relative to the sweep's `out`."""
        has_own_folder = self.run and self.evaluation
        return TrialRecord(
            name=(self.stage.out.parent if has_own_folder else self.stage.out).name,
            values=dict(self.values),
            seed=self.config.seed if self.run else None,
            fold=self.config.fold,
            run=os.path.relpath(self.run, out) if self.run else None,
            evaluation=os.path.relpath(self.evaluation, out) if self.evaluation else None,
        )


def plan_training_trial(
    values: Mapping[str, Any], store: Store | Path, run: Path, config: Config, placement: Placement
) -> PlannedTrial:
    """Plan a trial that only trains, and is ranked by the validation at its last step."""
    store = store if isinstance(store, Store) else Store.open(store)
    if not store.in_fold(config.own_fold).scans("val"):
        raise UserError(
            f"{store.path} has no validation subjects to rank on. Prepare it with some."
        )
    stage = plan_training(store, run, config, placement, None)
    return PlannedTrial(values, config, stage, run)


@contextmanager
def plan_scoring_trial(
    values: Mapping[str, Any],
    model: str,
    store: Path,
    evaluation: Path,
    config: Config,
    placement: Placement,
    tasks: int = 1,
    *,
    trust_code: bool = False,
) -> Iterator[PlannedTrial]:
    """Plan a trial that only evaluates an existing model. Launch it inside the `with` block."""
    with plan_evaluation(
        model, store, evaluation, config, placement, tasks, trust_code=trust_code
    ) as stage:
        yield PlannedTrial(values, config, stage, evaluation=evaluation)


def plan_full_trial(
    values: Mapping[str, Any],
    store: Store,
    folder: Path,
    config: Config,
    placement: Placement,
    register: str | None,
    parent: ParentModel | None,
) -> PlannedTrial:
    """Plan a trial that trains into `folder/run` and then evaluates into `folder/eval`.

    One job does both, so that the trial waits in Slurm's queue only once. It uses the scans
    that `store` has now, however long it waits.
    """
    run, evaluation = RunFolder(folder.absolute() / "run"), folder.absolute() / "eval"
    training = plan_training(store, run.path, config, placement, register, parent)
    # Only a fold draws its scans from the training split, of which a trial may use just a part.
    divided: tuple[Split, ...] = ("train", "val") if config.own_fold else ()
    planned = split_fingerprints(store, (*divided, config.eval.split))
    request = EvaluationRequest(
        run.model,
        folder_label(run.path),
        store.path.absolute(),
        evaluation,
        config,
        planned,
        trust_code=bool(config.plugins),
    )
    if not run.is_complete and (evaluation / MARKER).exists():
        raise UserError(f"{evaluation} is of a model that is gone. Delete it, to train again.")
    request.check(request.settings() if run.is_complete else request.scoring_settings())
    request.try_extra_metrics()
    request.groups(store.in_fold(config.own_fold))  # refuses an unknown column
    warnings = [*training.warnings, *request.stride_warnings(store.in_fold(config.own_fold))]
    stage = replace(training, warnings=warnings)
    if request.is_complete:

        def update_mlflow() -> None:
            training.claim()
            log_unless_logged(request)

        stage = replace(stage, claim=update_mlflow)
    else:
        (job,) = stage.jobs or [build_training_job(store, run.path, config, register, parent)]
        job = replace(job, call=partial(_train_and_score, job.call, partial(_score_trial, request)))
        stage = replace(stage, jobs=[job], backbones=[*stage.backbones, "alexnet"], is_tracked=True)
    return PlannedTrial(values, config, stage, run.path, evaluation, register)


def _train_and_score(
    train: Callable[[Task], None], score: Callable[[Task], None], task: Task
) -> None:
    """Train on all ranks, and then evaluate the finished model on rank 0."""
    train(task)
    if task.index == 0:
        score(task)


def _score_trial(request: EvaluationRequest, task: Task) -> None:
    """Score a trial's model on all scans and write its report, unless that has been done."""
    from srdbm_dist.evaluation.scoring import score_task_scans  # imports torch

    if not request.check_if_complete():
        score_task_scans(request, 0, 1, task.should_stop)
        run_gathering(request, task)
