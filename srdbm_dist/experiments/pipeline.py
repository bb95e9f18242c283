"""Each stage as checks and jobs. Planning writes nothing, so a refusal leaves no trace."""

import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

from srdbm_dist.config.method_specs import INTERPOLATIONS, Description, describe
from srdbm_dist.config.resume_keys import deciding_settings
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import Split
from srdbm_dist.data.preparation.planning import FILES_PER_SCAN, Plan, plan_store
from srdbm_dist.data.store.contents import Store, planned_scans
from srdbm_dist.errors import UserError
from srdbm_dist.evaluation.comparison.request import Comparison
from srdbm_dist.evaluation.comparison.results import Entrant, check_paired
from srdbm_dist.evaluation.request import MODEL_COPY, Request
from srdbm_dist.evaluation.slice_ceiling import located_or_ceiling
from srdbm_dist.experiments import calls
from srdbm_dist.jobs.job import Job
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.states import JobState, last_queued
from srdbm_dist.jobs.workflow import Stage
from srdbm_dist.models.card import BUILTIN_FOLDER, description_of
from srdbm_dist.tracking.background import catch_up
from srdbm_dist.tracking.run_folder import Run
from srdbm_dist.tracking.uris import check_model_name
from srdbm_dist.training.checks import (
    check_resumable,
    check_trainable,
    idle_gpus,
    training_warnings,
)
from srdbm_dist.training.fine_tuning import Parent, check_same_parent
from srdbm_dist.utils.files import folder_label, json_digest, published


def _queued(placement: Placement, *folders: Path) -> dict[Path, JobState]:
    """Only on Slurm can a stage wait for what other commands have queued."""
    profile = placement.profile
    return last_queued(folders, profile.controller_seconds) if profile else {}


def _store_or_its_plan(store: Path, placement: Placement) -> tuple[Store, tuple[JobState, ...]]:
    """With the job to wait for, if the store is still being prepared."""
    if not Store.is_finished(store) and (after := _queued(placement, store)):
        return Store.planned(store), tuple(after.values())
    return Store.open(store), ()


def _settings(config: Config, *sections: str) -> dict[str, object]:
    return {key: value for key, value in config.flat().items() if key.startswith(sections)}


def prepare_stage(plan: Plan, placement: Placement, jobs: int | None) -> Stage:
    if plan.is_complete:
        return Stage(plan.out)
    size = placement.array_size("prepare", len(plan.pending), jobs)
    array = Job("prepare", "prepare", plan.out, partial(calls.prepare, plan), size)
    last = Job("finalise", "finalise", plan.out, partial(calls.finalise, plan))
    note = (
        f"{len(plan.pending)} of {len(plan.entries)} scans to prepare, "
        f"in about {FILES_PER_SCAN * len(plan.pending)} files and folders."
    )
    scans = json_digest([(e.id, e.split, str(e.path.resolve())) for e in plan.entries])[:8]
    demands = {"the command": "prepare", "the list of scans": scans}
    work = [array, last] if plan.pending else [last]
    return Stage(plan.out, work, plan.claim, note=note, demands=demands)


def train_job(
    store: Path, out: Path, config: Config, register: str | None, parent: Parent | None
) -> Job:
    call = partial(calls.train, store.absolute(), out.absolute(), config, register, parent)
    return Job("train", "train", out.absolute(), call, saves_when_stopped=True)


def planned_training(
    store: Path,
    out: Path,
    config: Config,
    placement: Placement,
    register: str | None,
    parent: Parent | None,
) -> tuple[Stage, Config]:
    """On Slurm, the store may still be queued. Also returns `config` with its data settings."""
    cohort, after = _store_or_its_plan(store, placement)
    config = cohort.adopt(config)
    stage = train_stage(store, out, config, placement, register, parent, store_is_ready=not after)
    return replace(stage, after=after), config


def train_stage(
    store: Path,
    out: Path,
    config: Config,
    placement: Placement,
    register: str | None,
    parent: Parent | None = None,
    *,
    store_is_ready: bool = True,
) -> Stage:
    cohort = Store.open(store).in_fold(config.own_fold) if store_is_ready else None
    config = cohort.adopt(config) if cohort else config
    if placement.profile and placement.profile.stage_dir and not config.train.stage_dir:
        config = config.changed("train", stage_dir=placement.profile.stage_dir)
    if register is not None:
        check_model_name(register)
    run = Run(out.absolute())
    check_same_parent(run, parent)  # first, as another parent also brings other settings
    check_resumable(run, config, cohort)
    stage = Stage(run.path, warnings=training_warnings(config, cohort, parent))
    if run.is_complete:
        return replace(stage, claim=partial(catch_up, run, config.tracking, register))
    check_trainable(config, placement.nodes * placement.ranks_per_node, cohort, parent)
    job = train_job(store, out, config, register, parent and parent.as_kept_by(run))
    job = replace(job, nodes=placement.nodes, ranks_per_node=placement.ranks_per_node)

    def claim() -> None:
        if parent:
            parent.copy_to(run)
        run.claim(config)
        if register:
            run.record(register=register)

    return replace(
        stage,
        jobs=[job],
        claim=claim,
        warnings=[
            *stage.warnings,
            *idle_gpus(config, placement.gpus * (config.train.device != "cpu")),
        ],
        backbones=describe(config).backbones(config),
        is_tracked=True,
        demands={
            "the command": "train",
            "STORE": store.resolve(),
            "--nodes": placement.nodes,
            "--ranks-per-node": placement.ranks_per_node,
            "--register": register,
        },
        preferences=_settings(config, "train.", "tracking."),
    )


@contextmanager
def planned_evaluation(
    model: str, store: Path, out: Path, config: Config, placement: Placement, jobs: int | None
) -> Iterator[Stage]:
    """On Slurm, MODEL may be a run that is still queued, and so may the store."""
    run, places = Run(Path(model).absolute()), (store.absolute(), out.absolute())
    cohort, after = _store_or_its_plan(store, placement)

    def pending(request: Request, method: Description) -> Stage:
        scans = len(request.scans(cohort)) if Store.is_finished(store) else planned_scans(store)
        size = placement.array_size("evaluate", scans, jobs)
        return _pending_evaluation(request, size, request.warnings(method, cohort))

    if run.exists and not run.is_complete and (training := _queued(placement, run.path)):
        request, planned = Request(run.model, folder_label(run.path), *places, config), run.config()
        request.check_fit(planned, planned.data.factor, cohort)
        yield replace(pending(request, describe(planned)), after=(*after, *training.values()))
        return
    with located_or_ceiling(model) as (found, label):
        request = Request(found, label, *places, config)
        if not after:
            yield evaluate_stage(request, placement, jobs)
            return
        if card := request.card():
            request.check_fit(card, card.domain.factor, cohort)
        stage = _pinned(request, placement, partial(pending, method=description_of(found)))
        yield replace(stage, after=after)


def evaluate_stage(request: Request, placement: Placement, jobs: int | None) -> Stage:
    settings, store = request.settings(), request.cohort()
    size = placement.array_size("evaluate", len(request.scans(store)), jobs)
    warnings = request.warnings(description_of(request.model), store)
    plan = partial(_evaluation, settings=settings, size=size, warnings=warnings)
    return _pinned(request, placement, plan)


def _pinned(request: Request, placement: Placement, plan: Callable[[Request], Stage]) -> Stage:
    """Jobs read a copy of a model that an alias or an upgrade could change meanwhile."""
    may_be_upgraded = placement.profile and request.model == BUILTIN_FOLDER
    if not (request.label.startswith("models:/") or may_be_upgraded):
        return plan(request)
    stage = plan(replace(request, model=request.out / MODEL_COPY))

    def claim() -> None:
        stage.claim()
        with published(request.out / MODEL_COPY) as copy:
            shutil.copytree(request.model, copy)

    return replace(stage, claim=claim) if stage.jobs else stage


def _evaluation(
    request: Request, settings: dict[str, object], size: int, warnings: list[str]
) -> Stage:
    request.check(settings)
    if request.is_complete:
        return Stage(request.out, claim=partial(calls.track, request), warnings=warnings)
    jobs = [
        Job("evaluate", "evaluate", request.out, partial(calls.evaluate, request), size),
        Job("gather", "gather", request.out, partial(calls.gather, request)),
    ]
    config, model = request.config, request.model
    is_a_copy = model == request.out / MODEL_COPY
    given = {f"sample.{key}" for key in config.sample.model_fields_set}
    sampling = deciding_settings(config, "sample")
    return Stage(
        request.out,
        jobs,
        partial(request.claim, settings),
        ["alexnet"],
        is_tracked=True,
        warnings=warnings,
        demands={
            "the command": "evaluate",
            "MODEL": model.resolve()
            if isinstance(model, Path) and not is_a_copy
            else request.label,
            "STORE": request.store.resolve(),
            "fold": config.own_fold and str(config.own_fold),
            **{key: value if key in given else None for key, value in sampling.items()},
        },
        preferences=_settings(config, "tracking."),
    )


def compare_stage(comparison: Comparison, placement: Placement) -> Stage:
    """On Slurm, it waits for evaluations that are still queued. The others are checked now."""
    after = _queued(placement, *comparison.folders.values())
    ready = [Entrant.read(*item) for item in comparison.folders.items() if item[1] not in after]
    if ready:
        check_paired(ready, comparison.subject)
    job = Job("compare", "gather", comparison.out, partial(calls.compare, comparison))
    demands = {
        "the command": "compare",
        "the evaluations": [f"{label}={folder}" for label, folder in comparison.folders.items()],
        "--subject": comparison.subject,
    }
    return Stage(
        comparison.out, [job], comparison.claim, after=tuple(after.values()), demands=demands
    )


def pipeline_stages(
    source: Path,
    out: Path,
    config: Config,
    placement: Placement,
    register: str | None,
    jobs: int | None,
) -> list[Stage]:
    store, run = out.absolute() / "store", Run(out.absolute() / "run")
    if config.method.name in INTERPOLATIONS:
        plan, name = plan_store(source, store, config), config.method.name
        request = Request(name, name, store, out.absolute() / "eval", config)
        evaluation = _last_stage(request, plan, placement, jobs, has_model=True)
        return [prepare_stage(plan, placement, jobs), evaluation]

    register = register or (run.exists and run.facts().get("register")) or config.method.name
    # First what is quick to check: planning the store reads every new scan.
    training = train_stage(store, run.path, config, placement, register, store_is_ready=False)
    plan = plan_store(source, store, config)
    if plan.is_complete:
        training = train_stage(store, run.path, config, placement, register)
    elif run.exists and "training_fingerprint" in run.facts() and plan.changes_scans:
        raise UserError(
            f"The input has changed since {run.path} was started. Choose another --out, or add the "
            f"scans with `srdbm prepare INPUT --out {store}` and train into a new folder."
        )
    _count(plan, "train")
    if (config.folds or 0) > len({e.subject for e in plan.entries if e.split != "test"}):
        raise UserError(f"There are too few subjects for folds={config.folds}. Use fewer.")
    request = Request(run.model, folder_label(run.path), store, out.absolute() / "eval", config)
    evaluation = _last_stage(request, plan, placement, jobs, has_model=run.is_complete)
    return [prepare_stage(plan, placement, jobs), training, evaluation]


def _count(plan: Plan, split: Split) -> int:
    if count := sum(entry.split == split for entry in plan.entries):
        return count
    raise UserError(f"The {split} split is empty. Check data.split and eval.split.")


def _last_stage(
    request: Request, plan: Plan, placement: Placement, jobs: int | None, *, has_model: bool
) -> Stage:
    scans = _count(plan, request.config.eval.split)
    if plan.is_complete and has_model:
        return evaluate_stage(request, placement, jobs)
    size = placement.array_size("evaluate", scans, jobs)
    return _pending_evaluation(request, size, request.stride_warnings(None))


def _pending_evaluation(request: Request, size: int, warnings: list[str]) -> Stage:
    """For a store or a model that earlier jobs have yet to make."""
    return _evaluation(request, deciding_settings(request.config, "eval"), size, warnings)
