"""A training run from start to finish: claim the folder, resume, train, export, track."""

from collections.abc import Callable, Mapping
from contextlib import ExitStack, nullcontext
from pathlib import Path

from srdbm_dist.config import Config, load_config
from srdbm_dist.config.method_specs import describe
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import Interrupted
from srdbm_dist.models.runtime.precision import dtype_name
from srdbm_dist.tracking.background import Tracker
from srdbm_dist.tracking.run_folder import Run
from srdbm_dist.tracking.uris import check_model_name
from srdbm_dist.training.calibration import calibrate
from srdbm_dist.training.checks import check_resumable, check_trainable, training_warnings
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.compile_cache import compile_cache, discard
from srdbm_dist.training.engine.distributed import Ranks, joined
from srdbm_dist.training.engine.trainer import assembled
from srdbm_dist.training.export import export_model
from srdbm_dist.training.fine_tuning import Parent, check_same_parent, located_parent
from srdbm_dist.training.loop.checkpoints import newest_whole_checkpoint
from srdbm_dist.training.loop.schedule import Schedule
from srdbm_dist.training.loop.training_loop import run_loop
from srdbm_dist.utils.console import log, warn
from srdbm_dist.utils.files import exclusive, remove_partials
from srdbm_dist.version import code_digest, code_version

# A job that is being stopped has little time left; the next one catches MLflow up.
HURRIED_SECONDS = 5


def train_model(
    store: Path | str,
    out: Path | str,
    config: Config | None = None,
    *,
    register: str | None = None,
    init: Path | str | None = None,
    should_stop: Callable[[], bool] = lambda: False,
) -> Path:
    """Trains in this process, as one rank if torch's RANK and WORLD_SIZE variables are set.

    Continues `out` if it was started before. When `should_stop` returns true on any rank, all
    save at the same step and raise Interrupted. `init` is a model to fine-tune, for which
    `tuning_config` gives the settings.
    """
    with located_parent(init) as parent:
        cohort = Store.open(Path(store))
        config = cohort.adopt(config or (parent.config(None, ()) if parent else load_config()))
        warn(training_warnings(config, cohort.in_fold(config.own_fold), parent))
        return train_run(Path(store), Path(out), config, register, should_stop, parent=parent)


def train_run(
    store: Path,
    out: Path,
    config: Config,
    register: str | None,
    should_stop: Callable[[], bool],
    will_continue: Callable[[], bool] = lambda: False,
    job_tags: Mapping[str, str] | None = None,
    parent: Parent | None = None,
) -> Path:
    """As `train_model`, for a job, whose launcher has given the warnings."""
    cohort, run = Store.open(store).in_fold(config.own_fold), Run(out)
    config = cohort.adopt(config)
    if register is not None:
        check_model_name(register)
    with ExitStack() as stack:
        ranks = stack.enter_context(joined(config.train))
        check_trainable(config, ranks.count, cohort, parent)
        is_complete = ranks.on_main(lambda: _claim(stack, run, cohort, config, register, parent))
        tracker = Tracker(run) if ranks.is_main and config.tracking.enabled else None
        status, patience = "FAILED", min(HURRIED_SECONDS, config.tracking.patience_seconds)
        try:
            if not is_complete:
                if ranks.is_main:
                    _introduce(run, job_tags or {})
                _train(run, cohort, config, ranks, tracker, should_stop)
            status, patience = "FINISHED", config.tracking.patience_seconds
        except Interrupted:
            status = "SCHEDULED" if will_continue() else "KILLED"
            raise
        finally:
            watchdog.dismiss()
            if tracker:
                tracker.close(status, patience)
    return run.path


def _claim(
    stack: ExitStack,
    run: Run,
    store: Store,
    config: Config,
    register: str | None,
    parent: Parent | None,
) -> bool:
    """Takes the folder for as long as `stack` lasts. Returns whether training is complete."""
    check_same_parent(run, parent)
    check_resumable(run, config, store)
    refusal = f"Another job is training in {run.path}. Wait for it, or end it with `srdbm cancel`."
    stack.enter_context(exclusive(run.lock, refusal))
    check_resumable(
        run, config, store
    )  # again: the job that held the lock may have had other settings
    check_same_parent(run, parent)
    if not run.is_complete:
        remove_partials(run.path, run.checkpoints, run.samples)
        if parent:
            parent.copy_to(run)
        run.claim(config)
        run.record(training_fingerprint=store.fingerprint("train"))
    if register:
        run.record(register=register)
    return run.is_complete


def _introduce(run: Run, job_tags: Mapping[str, str]) -> None:
    """First of all, so that a start that fails is known by its code and its job too."""
    before = run.facts().get("tags", {})
    digests = [*filter(None, before.get("code_digests", "").split(",")), code_digest()]
    code = {
        "code_version": code_version(),
        "code_digest": code_digest(),
        "code_digests": ",".join(dict.fromkeys(digests)),
    }
    run.record(tags=before | code | dict(job_tags))


def _train(
    run: Run,
    store: Store,
    config: Config,
    ranks: Ranks,
    tracker: Tracker | None,
    should_stop: Callable[[], bool],
) -> None:
    saved, progress = newest_whole_checkpoint(run.checkpoints, ranks)
    cache = compile_cache(run.compile_cache, ranks.node) if config.train.compile else nullcontext()
    start_from = ranks.on_main(lambda: run.parent if run.parent.exists() else None)
    resumed = saved, progress.step, progress.micro_batch
    with cache, assembled(store, config, ranks, *resumed, parent=start_from) as trainer:
        del saved, resumed
        progress.micro_batch = trainer.micro_batch
        if ranks.is_main:
            run.rewind_metrics(progress.step)
            tags = run.facts()["tags"] | {
                "store_fingerprint": store.fingerprint(),
                "method": describe(config).label,
                "engine": config.train.engine,
                "ranks": ranks.count,
                "micro_batch": trainer.micro_batch,
                "device": ranks.device.type,
                "precision": dtype_name(trainer.dtype),
            }
            if features := describe(config).feature_network(config):
                tags["feature_network"] = features
            run.record(tags=tags, total_steps=Schedule(config.train, trainer.samples).steps)
            start = f"Resuming after step {progress.step}" if progress.step else "Starting"
            log.info(
                "%s: %s, %s, %d slices.", start, tags["engine"], tags["precision"], trainer.samples
            )
        if tracker:
            tracker.start()
        run_loop(trainer, store, run, config, ranks, progress, should_stop)
        weights = trainer.generator_weights()
        measured = calibrate(trainer, store, config, ranks)
        ranks.on_main(lambda: export_model(run, weights, store, config, progress.step, measured))
    if ranks.is_main:
        discard(run.compile_cache)
