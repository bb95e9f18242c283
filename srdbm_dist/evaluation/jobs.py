"""The jobs of `srdbm evaluate`: an array that scores the scans, then one that writes the report."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from srdbm_dist.config.method_specs import MethodSpec, get_method_spec
from srdbm_dist.config.resume_keys import settings_that_affect_results
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import Split
from srdbm_dist.data.preparation.jobs import open_or_await_store
from srdbm_dist.data.store.contents import Store, count_planned_scans
from srdbm_dist.errors import UserError
from srdbm_dist.evaluation.request import MARKER, MODEL_COPY, PARTS, SUMMARY, EvaluationRequest
from srdbm_dist.evaluation.slice_ceiling import locate_model_or_ceiling
from srdbm_dist.inference.checkpoint_models import is_checkpoint_label
from srdbm_dist.jobs.attach import jobs_to_await
from srdbm_dist.jobs.job import FolderProgress, Job, Task
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.workflow import Stage, settings_in_sections
from srdbm_dist.models.card import BUILTIN_FOLDER, read_method_spec
from srdbm_dist.models.consent import describe_refusal
from srdbm_dist.tracking.model_files import copy_model
from srdbm_dist.tracking.receipts import RESULT_RECEIPT, is_received
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.utils.files import atomic_write, folder_label, read_json, remove


@contextmanager
def plan_evaluation(
    model: str,
    store: Path,
    out: Path,
    config: Config,
    placement: Placement,
    tasks: int | None,
    planned_scans: dict[Split, str] | None = None,
    *,
    trust_code: bool = False,
    label: str | None = None,
    fit_intensity: bool = False,
) -> Iterator[Stage]:
    """Check an evaluation of any MODEL, and yield the stage that starts or continues it.

    On Slurm, the model's run and the store may still be queued. The stage must be launched inside
    the `with` block, as a registered model is a temporary download until the stage is claimed.
    `EvaluationRequest` describes `planned_scans` and `trust_code`, and `evaluate_model` describes
    `label` and `fit_intensity`.
    """
    from srdbm_dist.evaluation.result_files import request_for_files  # imports Zarr

    files = request_for_files(model, store, out, config, label=label, fit_intensity=fit_intensity)
    if files:
        yield plan_ready_evaluation(files, placement, tasks)
        return
    run = RunFolder(Path(model).absolute())
    opened, after = open_or_await_store(store, placement)
    is_training = run.exists and not run.is_complete
    if is_training and (training := jobs_to_await(placement.profile, run.path)):
        stage = plan_evaluation_after_training(
            run,
            run.config(),
            opened,
            out,
            config,
            placement,
            tasks,
            planned_scans,
            trust_code=trust_code,
        )
        yield replace(stage, after=[*after, *training.values()])
        return
    with locate_model_or_ceiling(model) as (found, label):
        request = EvaluationRequest(
            found, label, store.absolute(), out.absolute(), config, planned_scans, trust_code
        ).with_model_plugins()
        if not after:
            yield plan_ready_evaluation(request, placement, tasks)
            return
        if card := request.read_card():
            request.check_fit(card, card.domain.factor, opened)
        plan = partial(_plan_before_inputs_exist, read_method_spec(found), opened, placement, tasks)
        yield replace(_with_model_copy(request, placement, plan), after=after)


def plan_evaluation_after_training(
    run: RunFolder,
    training: Config,
    store: Store,
    out: Path,
    config: Config,
    placement: Placement,
    tasks: int | None,
    planned_scans: dict[Split, str] | None = None,
    *,
    trust_code: bool = False,
) -> Stage:
    """Plan the evaluation of a run that is yet to be trained with the settings `training`.

    Raises:
        UserError: If the evaluation needs the code of the run's plugins, and that is not trusted.
    """
    plugins = training.plugins
    if not trust_code:
        record = plugins.record
        refusal = describe_refusal(str(run.path), record, run.plugins(record))
        plugins = plugins.without_consent(refusal)
        if training.network.name in record.networks or record.has_method_in_files(
            training.method.name
        ):
            raise UserError(plugins.refusal)
    request = EvaluationRequest(
        run.model,
        folder_label(run.path),
        store.path.absolute(),
        out.absolute(),
        config,
        planned_scans,
        trust_code,
        plugins,
    )
    request.check_fit(training, training.data.factor, store)
    if request.is_complete:
        raise UserError(
            f"{out} holds the scores of another model, since {run.path} has not finished. "
            f"Delete {out}, or choose another --out."
        )
    return _plan_before_inputs_exist(get_method_spec(training), store, placement, tasks, request)


def plan_ready_evaluation(
    request: EvaluationRequest, placement: Placement, tasks: int | None
) -> Stage:
    """Plan an evaluation whose model and store both exist, so that everything can be checked."""
    is_complete = request.is_complete  # read first, so that the check covers whatever completed it
    settings, store = request.settings(), request.open_store()
    size = placement.array_size("evaluate", len(request.scans(store)), tasks)
    warnings = request.warnings(request.method_spec(), store)
    plan = partial(
        _build_stage, settings=settings, size=size, warnings=warnings, is_complete=is_complete
    )
    return _with_model_copy(request, placement, plan)


def plan_deferred_evaluation(request: EvaluationRequest, size: int, warnings: list[str]) -> Stage:
    """Plan an evaluation in `size` tasks, for a store or a model that earlier jobs will make."""
    settings = request.scoring_settings()
    # Even finished scores need the jobs, which check them against the inputs once those exist.
    return _build_stage(request, settings, size, warnings, is_complete=False)


def _plan_before_inputs_exist(
    method: MethodSpec,
    store: Store,
    placement: Placement,
    tasks: int | None,
    request: EvaluationRequest,
) -> Stage:
    """Plan an evaluation whose model or store is still being made by a queued job.

    The number of array tasks follows the store's scans, or its planned scans if it is unfinished.
    """
    is_finished = Store.is_finished(store.path)
    scans = len(request.scans(store)) if is_finished else count_planned_scans(store.path)
    if is_finished:
        request.groups(store)  # refuses an unknown column
    size = placement.array_size("evaluate", scans, tasks)
    return plan_deferred_evaluation(request, size, request.warnings(method, store))


def _with_model_copy(
    request: EvaluationRequest, placement: Placement, plan: Callable[[EvaluationRequest], Stage]
) -> Stage:
    """Plan an evaluation that reads a copy of the model, if the original could change meanwhile.

    A registry alias may be moved, training may delete a checkpoint, and upgrading srdbm may
    replace the built-in model.
    """
    may_be_upgraded = placement.profile and request.model == BUILTIN_FOLDER
    is_temporary = request.label.startswith("models:/") or is_checkpoint_label(request.label)
    if request.results or not (is_temporary or may_be_upgraded):
        return plan(request)
    stage = plan(replace(request, model=request.out / MODEL_COPY))

    def claim() -> None:
        stage.claim()
        with atomic_write(request.out / MODEL_COPY) as copy:
            copy_model(Path(request.model), copy)

    return replace(stage, claim=claim) if stage.jobs else stage


def _build_stage(
    request: EvaluationRequest,
    settings: dict[str, object],
    size: int,
    warnings: list[str],
    *,
    is_complete: bool,
) -> Stage:
    """Check the output folder against `settings`, and build the scoring and gathering jobs."""
    request.check(settings)
    out, config, model = request.out, request.config, request.model
    if is_complete:
        return Stage(out, claim=partial(log_unless_logged, request), warnings=warnings)
    request.try_extra_metrics()
    score, gather = partial(_run_scoring, request), partial(run_gathering, request)
    is_own_folder = isinstance(model, Path) and model != out / MODEL_COPY
    given = {f"sample.{key}" for key in config.sample.model_fields_set}
    sampling = settings_that_affect_results(config, "sample")
    return Stage(
        out,
        [
            Job("evaluate", "evaluate", out, score, size, progress=evaluation_progress),
            Job("gather", "gather", out, gather, progress=evaluation_progress),
        ],
        partial(request.claim, settings),
        partial(request.check, settings),
        config=config,
        is_tracked=True,
        backbones=["alexnet"],
        warnings=warnings,
        required_settings={
            "the command": "evaluate",
            "MODEL": Path(model).resolve() if is_own_folder else request.label,
            "STORE": request.store.resolve(),
            "fold": config.own_fold and str(config.own_fold),
            **{key: value if key in given else None for key, value in sampling.items()},
        },
        preferred_settings=settings_in_sections(config, "tracking"),
    )


def evaluation_progress(folder: Path) -> FolderProgress:
    """Report how many scans an evaluation has scored, or its mean PSNR once it is complete."""
    if (folder / SUMMARY).exists():
        psnr = read_json(folder / SUMMARY)["metrics"]["psnr"]["mean"]
        return FolderProgress(1, f"complete, {psnr:.2f} dB; see {folder / 'report.html'}")
    done = len(list((folder / PARTS).glob("*.json")))
    if total := read_json(folder / MARKER).get("scan_count"):
        return FolderProgress(done / total, f"{done} of {total} scans")
    return FolderProgress(0, "no scan is scored yet")


def _run_scoring(request: EvaluationRequest, task: Task) -> None:
    """Score one array task's share of the scans, unless the evaluation is complete."""
    from srdbm_dist.evaluation.scoring import score_task_scans  # imports torch

    if not request.check_if_complete():
        score_task_scans(request, task.index, task.count)


def run_gathering(request: EvaluationRequest, task: Task) -> None:
    """Combine the scores of all scans into an evaluation's tables and report, as a job."""
    from srdbm_dist.evaluation.aggregation import aggregate_results

    if request.check_if_complete():  # a job may be requeued just as it ends
        remove(request.out / MODEL_COPY)
        log_unless_logged(request)
    else:
        aggregate_results(request, task.tags)


def log_unless_logged(request: EvaluationRequest) -> None:
    """Send a complete evaluation to MLflow, unless tracking is off or MLflow already has it."""
    if request.config.tracking.enabled and not is_received(request.out / RESULT_RECEIPT):
        from srdbm_dist.evaluation.aggregation import send_evaluation_to_mlflow

        send_evaluation_to_mlflow(request)
