"""The entry point of training: lock the output folder, resume, train, export the model and track.

A store is a prepared data set. A run is the output folder of one training, with its settings,
metrics, checkpoints and final model.
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from pathlib import Path

from srdbm_dist.config import Config, load_config
from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import Interrupted
from srdbm_dist.metrics.plugin_metrics import find_metric
from srdbm_dist.models.runtime.precision import dtype_name
from srdbm_dist.tracking.background import BackgroundTracker
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.tracking.uris import check_model_name, check_registry_supported
from srdbm_dist.training.calibration import calibrate
from srdbm_dist.training.checks import (
    check_run_folder,
    check_trainable,
    lock_run,
    training_warnings,
)
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.compile_cache import delete_compile_cache, use_compile_cache
from srdbm_dist.training.engine.distributed import Ranks, init_process_group
from srdbm_dist.training.engine.trainer import build_trainer
from srdbm_dist.training.export import (
    export_trained_model,
    read_best_weights,
    write_checkpoint_card,
)
from srdbm_dist.training.extension import extend_run, send_earlier_runs
from srdbm_dist.training.extension_plan import check_run_is_idle, plan_extension, require_run
from srdbm_dist.training.fine_tuning import ParentModel, find_initial_model, locate_parent
from srdbm_dist.training.first_stage import (
    copy_first_stage,
    with_earlier_architecture,
    with_own_first_stage,
)
from srdbm_dist.training.loop.checkpoints import load_newest_checkpoint
from srdbm_dist.training.loop.ending import RunEnding
from srdbm_dist.training.loop.schedule import TrainingSchedule
from srdbm_dist.training.loop.training_loop import complete_resumed_step, run_training_loop
from srdbm_dist.training.plugin_checks import check_plugins
from srdbm_dist.training.preprocessing import record_preprocessing
from srdbm_dist.training.provenance import record_job, record_request
from srdbm_dist.training.training_data import Stores, TrainingStores
from srdbm_dist.utils.console import log, warn
from srdbm_dist.utils.files import remove_partials

# How long a stopped or failed job waits for MLflow. Such a job has little time left, and the next
# job sends whatever is missing.
HURRIED_SECONDS = 5


def train_model(
    store: Path | str | Sequence[Path | str],
    out: Path | str,
    config: Config | None = None,
    *,
    register: str | None = None,
    init: Path | str | None = None,
    extend: bool = False,
    distinct_subjects: bool = False,
    trust_code: bool = False,
    should_stop: Callable[[], bool] = lambda: False,
) -> Path:
    """Train a super-resolution model on a prepared data set, and return the run folder.

    Training happens in this process, as one rank of several if torch's `RANK` and `WORLD_SIZE`
    variables are set. If `out` was started before, training resumes from its newest checkpoint. A
    finished run is not trained again.

    Args:
        store: The prepared data set, as written by `prepare_store`, or a list of several with the
            same degradation. A run keeps the scans that it started with, even if a store grows.
        out: The run folder, which receives the settings, metrics, checkpoints and final model.
        config: The settings, from `load_config` or `tuning_config`. The data settings are taken
            from the store. The default is the `fast` preset, or `tuning_config(init)` with `init`.
        register: A name under which to register the finished model in MLflow's model registry.
        init: A model to fine-tune: `"builtin"`, a run or model folder, a checkpoint such as
            `"RUN@best"`, or a registry URI such as `"models:/NAME/3"`. `tuning_config` gives
            settings that fit the model.
        extend: Whether to continue the run in `out`, finished or not, to the larger length in
            `config`. `train.patience`, `train.min_delta` and `train.final_model` may change too.
            The earlier model moves to `out/earlier/N`, and keeps its registered version.
        distinct_subjects: Whether several stores hold different people, even where their subject
            ids are equal or their scans look alike.
        trust_code: Whether to run the plugins that `init` carries. It matters only without
            `config`, since settings hold their own plugins.
        should_stop: A function that is called after each step. When it returns true on any rank,
            all ranks save a checkpoint at the same step and raise `Interrupted`.

    Returns:
        The run folder, `out`. The trained model is in its `model` subfolder.

    Raises:
        UserError: If the store, the settings or `init` cannot be used, if `out` was started with
            different settings or scans, or if another job is training in `out`.
        OutOfMemory: If a training step does not fit in memory.
        Interrupted: If `should_stop` ended training early. Call the function again to continue.
        SrdbmError: If the loss is not finite for `train.max_bad_steps` steps in a row, or if a
            checkpoint cannot be written.

    Example:
        Train the default preset for 500 steps::

            run = train_model("study/store", "study/run", load_config("fast", ["train.steps=500"]))
    """
    run = RunFolder(Path(out))
    if extend and not config:
        config = require_run(run).config()
    initial = find_initial_model(run, init, extend=extend)
    with locate_parent(initial, trust_code=trust_code, run=run) as parent:
        stores = TrainingStores.of(store, distinct_subjects=distinct_subjects)
        config = config or (parent.config(None, ()) if parent else load_config())
        cohort = stores.open(run, config)
        config = run.with_earlier_preset(cohort.apply_data_settings(config))
        config = with_earlier_architecture(run, config)
        warn(training_warnings(config, cohort, parent))
        if extend and (extension := plan_extension(run, config, cohort, parent)):
            check_run_is_idle(run)
            warn(extension.warnings)
        if config.plugins and (extend or not run.is_complete):
            check_trainable(with_own_first_stage(run, config), 1, cohort, parent)
            if not extend:
                check_run_folder(run, config, cohort, parent)
            warn(check_plugins(config, run))
        return train_run(
            stores, run.path, config, register, should_stop, parent=parent, extend=extend
        )


def train_run(
    store: Stores,
    out: Path,
    config: Config,
    register: str | None,
    should_stop: Callable[[], bool],
    will_continue: Callable[[], bool] = lambda: False,
    job_tags: Mapping[str, str] | None = None,
    parent: ParentModel | None = None,
    *,
    extend: bool = False,
) -> Path:
    """Train or resume a run as one rank of a job, export the model, and report to MLflow.

    This function does the work of `train_model`, but logs no warnings about the settings, because
    a job's launcher has already shown them.

    Args:
        store: The prepared data set, or several.
        out: The run folder.
        config: The settings. The data settings are taken from the store.
        register: A name for the finished model in MLflow's registry, or None.
        should_stop: Returns true when training should save a checkpoint and stop.
        will_continue: Returns true if a stopped job will be requeued. MLflow then shows the run
            as SCHEDULED instead of KILLED.
        job_tags: Tags that describe the job, to record with the run.
        parent: The model to fine-tune, if any.
        extend: Whether to extend the run to `config` first.

    Returns:
        The run folder.

    Raises:
        Interrupted: If `should_stop` ended training early. `train_model` lists the other errors.
    """
    stores, run = TrainingStores.of(store), RunFolder(out)
    cohort = stores.open(run, config)
    config = cohort.apply_data_settings(config)
    if register is not None:
        check_model_name(register)
    if config.tracking.enabled:
        check_registry_supported()
    with ExitStack() as stack:
        ranks = stack.enter_context(init_process_group(config.train))
        cohort = ranks.run_on_main(lambda: cohort)  # a store may grow while the ranks start
        check_trainable(with_own_first_stage(run, config), ranks.count, cohort, parent)
        if extend:
            ranks.run_on_main(lambda: _extend_and_log(run, config, cohort, parent))
        is_complete = ranks.run_on_main(
            lambda: _claim_run_folder(stack, run, stores, cohort, config, register, parent)
        )
        tracker = BackgroundTracker(run) if ranks.is_main and config.tracking.enabled else None
        status, patience = "FAILED", min(HURRIED_SECONDS, config.tracking.patience_seconds)
        try:
            if not is_complete:
                record_job(run, cohort, config, ranks, job_tags or {})
                config = ranks.run_on_main(lambda: with_own_first_stage(run, config))
                _train_and_export(run, cohort, config, ranks, tracker, should_stop)
            status, patience = "FINISHED", config.tracking.patience_seconds
        except Interrupted:
            status = "SCHEDULED" if will_continue() else "KILLED"
            raise
        finally:
            watchdog.stop_watchdog()
            if tracker:
                if status == "FINISHED":
                    send_earlier_runs(run, config.tracking)
                tracker.close(status, patience)
    return run.path


def _extend_and_log(
    run: RunFolder, config: Config, store: Store, parent: ParentModel | None
) -> None:
    """Extend a run for which no launcher has done so, and log where it continues."""
    if extension := extend_run(run, config, store, parent):
        log.info("%s", extension.note)


def _claim_run_folder(
    stack: ExitStack,
    run: RunFolder,
    stores: TrainingStores,
    store: Store,
    config: Config,
    register: str | None,
    parent: ParentModel | None,
) -> bool:
    """Lock the run folder until `stack` closes, check that it can be resumed, and initialise it.

    Returns:
        Whether the run has already finished training.
    """
    check_run_folder(run, config, store, parent)  # so that a refused folder gets no lock file
    stack.enter_context(lock_run(run, config, store, parent))
    if not run.is_complete:
        remove_partials(run.path, run.checkpoints, run.samples)
        if parent:
            parent.copy_to(run)
        record_request(run, config, register)
        copy_first_stage(run, config)
        stores.record(run, store)
    elif register:
        run.update_metadata(register=register)
    return run.is_complete


def _train_and_export(
    run: RunFolder,
    store: Store,
    config: Config,
    ranks: Ranks,
    tracker: BackgroundTracker | None,
    should_stop: Callable[[], bool],
) -> None:
    """Train from the newest checkpoint to the last step, then calibrate and export the model."""
    # Missing LPIPS weights are reported now, and not hours later at the first validation.
    find_metric(config.train.best_metric, "train.best_metric", config.plugins).make_scorer(
        ranks.device
    )
    saved, progress = load_newest_checkpoint(run.checkpoints, ranks)
    cache = (
        use_compile_cache(run.compile_cache, ranks.node) if config.train.compile else nullcontext()
    )
    parent_folder = ranks.run_on_main(lambda: run.parent if run.parent.exists() else None)
    resumed = saved, progress.step, progress.micro_batch
    with cache, build_trainer(store, config, ranks, *resumed, parent=parent_folder) as trainer:
        del saved, resumed  # frees the checkpoint's tensors
        progress.micro_batch = trainer.micro_batch
        if ranks.is_main:
            run.rewind_metrics(progress.step)
            if not progress.step:
                record_preprocessing(run, store, config)
            tags = run.read_metadata()["tags"] | {
                "store_fingerprint": store.fingerprint(),
                "method": get_method_spec(config).label,
                "engine": config.train.engine,
                "ranks": ranks.count,
                "micro_batch": trainer.micro_batch,
                "device": ranks.device.type,
                "precision": dtype_name(trainer.dtype),
            }
            if features := get_method_spec(config).feature_network(config):
                tags["feature_network"] = features
            run.update_metadata(
                tags=tags, total_steps=TrainingSchedule(config.train, trainer.dataset).steps
            )
            write_checkpoint_card(run, store, config)
            start = f"Resuming after step {progress.step}" if progress.step else "Starting"
            log.info(
                "%s: %s, %s, %d slices.", start, tags["engine"], tags["precision"], trainer.dataset
            )
        ending = RunEnding(run, config.train, ranks, progress, trainer.dataset)
        complete_resumed_step(trainer, store, run, config, progress, ending)
        if tracker:  # only now, because the call above may rewrite the metrics log
            tracker.start()
        run_training_loop(trainer, store, run, config, progress, ending, should_stop)
        if (model_step := ending.conclude()) == progress.step:
            weights = trainer.generator_weights()
        else:
            weights = read_best_weights(run, model_step, trainer.method)
        calibration = calibrate(trainer, weights, store, config, run)
        ranks.run_on_main(
            lambda: export_trained_model(run, weights, store, config, model_step, calibration)
        )
    if ranks.is_main:
        delete_compile_cache(run.compile_cache)
