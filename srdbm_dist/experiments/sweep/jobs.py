"""A sweep as a workflow: independent trials, a limited number at once, and then their report."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from srdbm_dist.config.loading import DEFAULT_PRESET, format_override, load_config
from srdbm_dist.config.repeating import check_inherited_plugins
from srdbm_dist.config.revised_presets import keep_earlier_values
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import ColumnFold
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.growth import find_recorded_state, split_fingerprints
from srdbm_dist.errors import UserError
from srdbm_dist.experiments.sweep.grid import GridPoint, SweepGrid, shared_settings
from srdbm_dist.experiments.sweep.plugin_versions import check_plugin_versions
from srdbm_dist.experiments.sweep.record import FOLDS, SweepRecord, is_sweep
from srdbm_dist.experiments.sweep.summary import conclude_sweep, require_finished
from srdbm_dist.experiments.sweep.trials import PlannedTrial, plan_full_trial
from srdbm_dist.jobs.job import Job, Task
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.workflow import Stage, Workflow, do_nothing
from srdbm_dist.metrics.plugin_metrics import extra_names, find_plugin_metric
from srdbm_dist.tracking.background import send_or_warn
from srdbm_dist.tracking.receipts import RESULT_RECEIPT, is_received
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.fine_tuning import ParentModel, has_copy_of_builtin, locate_parent
from srdbm_dist.utils.files import json_digest
from srdbm_dist.utils.system import visible_gpus

DEFAULT_PARALLEL_ON_SLURM = 8


def launch_sweep(launcher: Launcher, workflow: Workflow) -> bool:
    """Launch a planned sweep, and return whether all of its trials have finished.

    Raises:
        UnfinishedTrialsError: If the sweep has ended, but some of its trials did not finish.
    """
    has_ended = launcher.launch(workflow)
    if has_ended:
        require_finished(workflow.out)
    return has_ended


def open_sweep_store(store: Path, out: Path) -> Store:
    """Open a store with the scans on which the sweep in `out` began, or else with all its scans."""
    opened = Store.open(store)
    if is_sweep(out) and (started_on := SweepRecord.read(out).shared.get("STORE")):
        train, val = started_on  # even new trials take these scans, so that all are comparable
        return find_recorded_state(opened, {"train": train, "val": val}) or opened
    return opened


def locate_sweep_parent(
    out: Path, init: str | None, *, trust_code: bool
) -> AbstractContextManager[ParentModel | None]:
    """Find the model that a sweep's trials fine-tune, as a context manager like `locate_parent`.

    A sweep that was started from `builtin` takes a trial's copy, because an upgrade of srdbm may
    have replaced that model since.
    """
    for trial in SweepRecord.read(out).trials if init and is_sweep(out) else ():
        if trial.run and has_copy_of_builtin(run := RunFolder(out / trial.run), init):
            return locate_parent(run.parent, run=run)
    return locate_parent(init, trust_code=trust_code)


def plan_grid_sweep(
    store: Path,
    out: Path,
    grid: SweepGrid,
    preset: str | None,
    overrides: Sequence[str],
    placement: Placement,
    *,
    parallel: int | None = None,
    register: str | None = None,
    parent: ParentModel | None = None,
    metric: str = "psnr",
) -> Workflow:
    """Plan `srdbm sweep`, which trains and scores every combination of a grid's values.

    Args:
        store: The store to train on, whose validation subjects rank the trials.
        out: The sweep's folder.
        grid: The values to try, and the numbers of seeds and folds.
        preset: The preset or YAML file that all trials start from, or None for the default.
        overrides: `key=value` settings for all trials.
        placement: Where each trial runs.
        parallel: The most trials to run at once, or None for the placement's default.
        register: The name under which to register every trial's model, if any.
        parent: The model that every trial fine-tunes, if any.
        metric: The name of the metric to rank by. A plugin's is added to `eval.extra_metrics`.

    Returns:
        The workflow. Nothing has been written yet.
    """
    opened = open_sweep_store(store, out)
    recorded = SweepRecord.read(out).shared if is_sweep(out) else {}

    def load(source: str | None, words: Sequence[str]) -> Config:
        if parent:
            config = parent.config(source, words)
        else:
            config = check_inherited_plugins(load_config(source or DEFAULT_PRESET, words))
        return opened.apply_data_settings(keep_earlier_values(config, recorded, out))

    cells = grid.expand(partial(_load_with_metric, load, metric), preset, overrides)
    extra_metrics = {
        name: find_plugin_metric(name, "--metric", cells[0].config.plugins).record()
        for name in extra_names([metric])
    }
    if not all(cell.config.folds for cell in cells) and not opened.scans("val"):
        raise UserError(f"{store} has no validation subjects to rank on. Add --folds.")
    shared = shared_settings(cells, grid) | {
        "STORE": list(split_fingerprints(opened).values()),
        FOLDS: _describe_column_folds(opened, cells),
        "--init": parent and parent.card.weights_sha256[:12],
        **check_plugin_versions(out, [cell.config for cell in cells]),
    }
    trials = [
        plan_full_trial(
            cell.values, opened, cell.folder(out), cell.config, placement, register, parent
        )
        for cell in cells
    ]
    return plan_sweep(
        out, trials, placement, parallel, shared=shared, metric=metric, extra_metrics=extra_metrics
    )


def _describe_column_folds(store: Store, cells: Sequence[GridPoint]) -> str | None:
    """Identify the division into folds if it follows a column, whose text can be edited later.

    Raises:
        UserError: The column cannot divide the subjects, or the trials differ in their columns.
    """
    folds = [cell.config.own_fold for cell in cells]
    rules = {fold.setting if isinstance(fold, ColumnFold) else None for fold in folds}
    if len(rules) > 1:
        raise UserError(
            "The trials differ in fold_stratify_by or fold_hold_out. Give one value, as KEY=VALUE."
        )
    if not isinstance(fold := folds[0], ColumnFold):
        return None
    parts = [store.in_fold(fold._replace(number=n)).contents.splits for n in range(fold.among)]
    return f"{fold.setting}, division {json_digest(parts)[:8]}"


def _load_with_metric(
    load: Callable[[str | None, Sequence[str]], Config],
    metric: str,
    source: str | None,
    words: Sequence[str],
) -> Config:
    """Load a trial's settings, so that its evaluation scores the metric that ranks the trials."""
    config = load(source, words)
    if not extra_names([metric]) or metric in (given := config.eval.extra_metrics):
        return config
    return load(source, [*words, format_override("eval.extra_metrics", [*given, metric])])


def plan_sweep(
    out: Path,
    trials: Sequence[PlannedTrial],
    placement: Placement,
    parallel: int | None,
    **record_fields: Any,
) -> Workflow:
    """Combine planned trials into a sweep, which runs at most `parallel` of them at once.

    `record_fields` are further fields of the sweep's record, `sweep.json`.
    """
    tracking = trials[0].config.tracking
    earlier = SweepRecord.read(out) if is_sweep(out) else None
    sweep = SweepRecord(
        trials=[trial.to_record(out) for trial in trials],
        experiment=tracking.experiment,
        is_tracked=tracking.enabled,
        patience_seconds=tracking.patience_seconds,
        **record_fields,
    ).with_existing_id(out)
    parallel = parallel or _default_parallel(placement)
    pending = sum(1 for trial in trials if trial.stage.jobs)
    note = f"{pending} of {len(trials)} trials to run"
    return Workflow(
        out,
        [_trial_stage(trial, sweep) for trial in trials],
        name="sweep",
        max_parallel=parallel,
        recheck=partial(sweep.recheck, out, earlier),
        write_first_files=partial(_claim_sweep, out, sweep, trials),
        summary=Job("report", "gather", out.absolute(), partial(_run_report, out.absolute())),
        earlier_folders=[out / trial.folders[0] for trial in earlier.trials] if earlier else [],
        note=f"{note}, at most {parallel} at once." if pending else f"{note}.",
        stage_names=[trial.name for trial in sweep.trials],
    )


def _default_parallel(placement: Placement) -> int:
    """Choose how many trials run at once: the profile's limit, or as many as the GPUs allow."""
    if placement.profile:
        return placement.profile.resources("train").array_limit or DEFAULT_PARALLEL_ON_SLURM
    return max(1, len(visible_gpus()) // placement.ranks_per_node)


def _trial_stage(trial: PlannedTrial, sweep: SweepRecord) -> Stage:
    """Return a trial's stage, with a claim that also marks its run as a part of the sweep."""
    if not trial.stage.jobs:
        return replace(trial.stage, claim=do_nothing)  # _claim_sweep looks after finished trials

    def claim() -> None:
        trial.stage.claim()
        if trial.run:
            RunFolder(trial.run).update_metadata(sweep=sweep.id)

    return replace(trial.stage, claim=claim)


def _claim_sweep(out: Path, sweep: SweepRecord, trials: Sequence[PlannedTrial]) -> None:
    """Write the sweep's record, open it in MLflow, and send MLflow the finished trials it lacks."""
    sweep.claim(out)
    finished = [trial for trial in trials if not trial.stage.jobs]
    is_lost = False
    if sweep.is_tracked:
        from srdbm_dist.tracking.sweeps import has_sweep, open_sweep  # imports MLflow

        def ask(request: Callable[[], bool | None]) -> bool | None:
            return send_or_warn(request, sweep.patience_seconds, f"srdbm sync {out}")

        # A replaced database has the same address, so the trials' receipts cannot reveal it.
        if finished:
            is_lost = ask(partial(has_sweep, sweep.experiment, sweep.id)) is False
        if len(finished) < len(trials):
            ask(partial(open_sweep, out, sweep.experiment, sweep.id))
    for trial in finished:
        if is_lost or not _is_in_mlflow(trial):
            trial.stage.claim()


def _is_in_mlflow(trial: PlannedTrial) -> bool:
    """Return whether a finished trial's receipts show that MLflow has it under the wanted name."""
    if trial.evaluation and not is_received(trial.evaluation / RESULT_RECEIPT):
        return False
    if not trial.run:
        return True
    run = RunFolder(trial.run)
    return is_received(run.receipt) and trial.register in (
        None,
        run.read_metadata().get("register"),
    )


def _run_report(out: Path, task: Task) -> None:
    """Collect the results of a sweep's trials, and write its table and report."""
    conclude_sweep(out)
