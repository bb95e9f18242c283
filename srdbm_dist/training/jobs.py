"""The job of `srdbm train`, and the checks that are made before it is started or queued."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import ColumnFold
from srdbm_dist.data.column_splits import describe_held_out, fold_warnings
from srdbm_dist.jobs.job import Job, Task
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.workflow import Stage, Workflow, settings_in_sections
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.tracking.uris import check_model_name
from srdbm_dist.training.checks import (
    check_run_folder,
    check_trainable,
    lock_run,
    small_batch_warnings,
    training_warnings,
)
from srdbm_dist.training.extension import extend_run, send_all_models
from srdbm_dist.training.extension_plan import check_run_is_idle, plan_extension
from srdbm_dist.training.fine_tuning import ParentModel
from srdbm_dist.training.first_stage import (
    copy_first_stage,
    with_earlier_architecture,
    with_own_first_stage,
)
from srdbm_dist.training.plugin_checks import check_plugins, with_code_of_requeued_job
from srdbm_dist.training.progress import training_progress
from srdbm_dist.training.provenance import record_request
from srdbm_dist.training.training_data import Stores, TrainingStores


def plan_train_command(
    store: Stores,
    out: Path,
    config: Config,
    placement: Placement,
    register: str | None,
    parent: ParentModel | None,
    *,
    extend: bool = False,
) -> Workflow:
    """Plan `srdbm train`. On Slurm, the training may wait for a store that is still queued."""
    opened, after = TrainingStores.of(store).open_or_await(RunFolder(out), placement)
    config = opened.apply_data_settings(config)
    stage = plan_training(
        store, out, config, placement, register, parent, store_is_ready=not after, extend=extend
    )
    return Workflow(out, [replace(stage, after=after)], config)


def plan_training(
    store: Stores,
    out: Path,
    config: Config,
    placement: Placement,
    register: str | None,
    parent: ParentModel | None = None,
    *,
    store_is_ready: bool = True,
    extend: bool = False,
) -> Stage:
    """Check a training run, and plan the stage that starts or continues it.

    Args:
        store: The store or stores to train on. An opened store also fixes the scans to use.
        out: The run's folder.
        config: The settings.
        placement: Where to train, and on how many ranks.
        register: The name under which to register the finished model, if any.
        parent: The model to fine-tune, if any.
        store_is_ready: False if an earlier job has yet to make the store. The checks that need
            the store are then left to the training job.
        extend: Whether the settings may give an existing run another end.

    Returns:
        The stage. If the run is complete, it has no job and only brings MLflow up to date.
    """
    stores, fold = TrainingStores.of(store), config.own_fold
    opened = stores.open(RunFolder(out), config) if store_is_ready else None
    config = opened.apply_data_settings(config) if opened else config
    if placement.profile and placement.profile.stage_dir and not config.train.stage_dir:
        config = config.changed("train", stage_dir=placement.profile.stage_dir)
    if register is not None:
        check_model_name(register)
    run = RunFolder(out.absolute())
    config = with_earlier_architecture(run, run.with_earlier_preset(config))
    if placement.is_srun:
        config = with_code_of_requeued_job(config, run)
    is_complete = run.is_complete  # read first, so that the check covers whatever completed it
    check: Callable[[], None] = partial(check_run_folder, run, config, opened, parent)
    extension = plan_extension(run, config, opened, parent) if extend else None
    if extension:
        check = partial(check_run_is_idle, run)  # `extend_run` repeats the other checks
    check()
    warnings = training_warnings(config, opened, parent)
    if extension:
        warnings += extension.warnings
    elif is_complete:
        update_mlflow = partial(send_all_models, run, config.tracking, register)
        return Stage(run.path, claim=update_mlflow, config=config, warnings=warnings)
    ranks = placement.nodes * placement.ranks_per_node
    check_trainable(with_own_first_stage(run, config), ranks, opened, parent)
    warnings += check_plugins(config, run)
    note = ""
    if opened and isinstance(fold, ColumnFold):
        warnings += fold_warnings(opened.column_rows("train", "val"), fold)
        note = describe_held_out(opened.column_rows("val"), fold)
    if parent and not placement.is_srun:  # under srun, the job itself copies the parent
        parent_for_job: ParentModel | None = parent.copied_in(run)
    else:
        parent_for_job = parent
    job = build_training_job(
        store, out, config, register, parent_for_job, extend=extend and placement.is_srun
    )

    def claim() -> None:
        if extension:
            extend_run(run, config, opened, parent)
        # `train_model` and jobs under srun take only this lock, and not the launcher's.
        with lock_run(run, config, opened, parent):
            if parent:
                parent.copy_to(run)
            record_request(run, config, register)
            copy_first_stage(run, config)
            stores.record(run, opened)

    backbones = get_method_spec(config).backbones(config)
    if config.train.best_metric == "lpips":
        backbones.append("alexnet")
    gpus = 0 if config.train.device == "cpu" else placement.gpus
    return Stage(
        run.path,
        [replace(job, nodes=placement.nodes, ranks_per_node=placement.ranks_per_node)],
        claim,
        check,
        config=config,
        is_tracked=True,
        backbones=backbones,
        note=extension.note if extension else note,
        warnings=[*warnings, *small_batch_warnings(config, gpus)],
        required_settings={
            "the command": "train",
            "STORE": stores.label,
            "--nodes": placement.nodes,
            "--ranks-per-node": placement.ranks_per_node,
            "--register": register,
        },
        preferred_settings=settings_in_sections(config, "train", "tracking"),
    )


def build_training_job(
    store: Stores,
    out: Path,
    config: Config,
    register: str | None,
    parent: ParentModel | None,
    *,
    extend: bool = False,
) -> Job:
    """Build the job that trains a run on one rank, without making any checks."""
    stores = TrainingStores.of(store).absolute()
    call = partial(_run_training, stores, out.absolute(), config, register, parent, extend)
    return Job(
        "train", "train", out.absolute(), call, saves_when_stopped=True, progress=training_progress
    )


def _run_training(
    store: Stores,
    out: Path,
    config: Config,
    register: str | None,
    parent: ParentModel | None,
    extend: bool,
    task: Task,
) -> None:
    """Train a run as one of its ranks."""
    # torch is imported only now, when the job's threads and signals have been set up.
    from srdbm_dist.training.train import train_run

    train_run(
        store,
        out,
        config,
        register,
        task.should_stop,
        task.will_continue,
        task.tags,
        parent,
        extend=extend,
    )
