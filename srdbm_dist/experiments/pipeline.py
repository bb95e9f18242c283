"""`srdbm pipeline`: the stages that take a folder of scans to a trained and evaluated model."""

from dataclasses import replace
from pathlib import Path

from srdbm_dist.config.method_specs import INTERPOLATIONS, family_of
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import ColumnFold, Split
from srdbm_dist.data.column_splits import describe_held_out, fold_warnings, held_out_by_column
from srdbm_dist.data.entries import normalise_heading
from srdbm_dist.data.preparation.jobs import plan_preparation
from srdbm_dist.data.preparation.planning import StorePlan, plan_store
from srdbm_dist.data.store.annotations import Annotations
from srdbm_dist.errors import UserError
from srdbm_dist.evaluation.groups import assign_groups
from srdbm_dist.evaluation.jobs import plan_deferred_evaluation, plan_ready_evaluation
from srdbm_dist.evaluation.request import EvaluationRequest
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.workflow import Stage, Workflow
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.checks import check_without_validation_subjects, no_validation_warning
from srdbm_dist.training.jobs import plan_training
from srdbm_dist.utils.files import folder_label


def plan_pipeline(
    source: Path,
    out: Path,
    config: Config,
    placement: Placement,
    register: str | None,
    tasks: int | None,
) -> Workflow:
    """Plan preparation, training and evaluation, into `out/store`, `out/run` and `out/eval`.

    Args:
        source: A folder of scans, or a manifest.
        out: The pipeline's folder.
        config: The settings of all three stages. An interpolation method skips the training.
        placement: Where the jobs run.
        register: The model's name in the registry. The default is "srdbm" for the bridges and the
            3D regression, "any-spacing" for those models, and otherwise the method's name.
        tasks: The most parallel tasks over scans, or None for the placement's default.

    Returns:
        The workflow. Nothing has been written yet.
    """
    store, evaluation = out.absolute() / "store", out.absolute() / "eval"
    if config.method.name in INTERPOLATIONS:
        plan, name = plan_store(source, store, config), config.method.name
        request = EvaluationRequest(name, name, store, evaluation, config)
        scoring = _plan_scoring(request, plan, placement, tasks, has_model=True)
        return Workflow.in_sequence(
            out, [plan_preparation(plan, placement, tasks), scoring], config
        )

    run = RunFolder(out.absolute() / "run")
    earlier_name = run.read_metadata().get("register") if run.exists else None
    register = register or earlier_name or family_of(config.method.name)
    # The quick checks come first, since planning the store reads every new scan.
    training = plan_training(store, run.path, config, placement, register, store_is_ready=False)
    plan = plan_store(source, store, config)
    if plan.is_complete:
        training = plan_training(store, run.path, config, placement, register)
    elif run.exists and "training_fingerprint" in run.read_metadata() and plan.changed:
        training = _continue_on_changed_input(training, run, plan)
    _count_scans(plan, "train")
    if (config.folds or 0) > len({e.subject for e in plan.entries if e.split != "test"}):
        raise UserError(f"There are too few subjects for folds={config.folds}. Use fewer.")
    if not (plan.is_complete or (run.exists and "held_out" in run.read_metadata())):
        training = _check_fold_column(training, plan)
    if not (plan.is_complete or config.folds or any(e.split == "val" for e in plan.entries)):
        check_without_validation_subjects(config, store)
        training = replace(training, warnings=[*training.warnings, no_validation_warning(store)])
    # The model's code is that of the plugins which this command lists.
    request = EvaluationRequest(
        run.model,
        folder_label(run.path),
        store,
        evaluation,
        config,
        trust_code=bool(config.plugins),
    )
    scoring = _plan_scoring(request, plan, placement, tasks, has_model=run.is_complete)
    stages = [plan_preparation(plan, placement, tasks), training, scoring]
    return Workflow.in_sequence(out, stages, config)


def _continue_on_changed_input(training: Stage, run: RunFolder, plan: StorePlan) -> Stage:
    """Let an unfinished run go on with its own scans, if the input has only gained scans.

    Raises:
        UserError: A stored scan has changed, or the run is finished, so that the new scans would
            have no effect on the model.
    """
    if run.is_complete or not plan.only_adds_scans():
        raise UserError(
            f"The input has changed since {run.path} was started. Choose another --out, or add the "
            f"scans with `srdbm prepare INPUT --out {plan.out}` and train into a new folder."
        )
    if not (count := sum(entry.split != "test" for entry in plan.changed)):
        return training
    warning = (
        f"{run.path} keeps the scans that it started with, and leaves out {count} that are being "
        f"added to {plan.out}. To use them, train into a new folder."
    )
    return replace(training, warnings=[*training.warnings, warning])


def _check_fold_column(training: Stage, plan: StorePlan) -> Stage:
    """Check that a planned store's column can make the folds, and add what there is to say."""
    if not isinstance(fold := plan.config.own_fold, ColumnFold):
        return training
    columns = plan.annotations.columns
    rows = [(e.subject, columns.get(e.id, {})) for e in plan.entries if e.split != "test"]
    held_out = held_out_by_column(rows, fold, plan.config.split_seed)
    note = describe_held_out([row for row in rows if row[0] in held_out], fold)
    return replace(training, note=note, warnings=[*training.warnings, *fold_warnings(rows, fold)])


def _count_scans(plan: StorePlan, split: Split) -> int:
    """Count the scans that a planned store will have in one split, and refuse an empty split."""
    if count := sum(entry.split == split for entry in plan.entries):
        return count
    raise UserError(f"The {split} split is empty. Check data.split and eval.split.")


def _changes_regions_or_groups(plan: StorePlan) -> bool:
    """Return whether a plan changes the labels or the groups of the scans that are scored."""
    settings = plan.config.eval
    scored = [entry.id for entry in plan.entries if entry.split == settings.split]
    column = normalise_heading(settings.group_by or "")

    def used(annotations: Annotations) -> tuple[object, ...]:
        labels = [annotations.labels[name].digest for name in scored if name in annotations.labels]
        groups = [annotations.columns.get(name, {}).get(column) for name in scored]
        return labels, labels and annotations.label_names, groups

    return used(Annotations.read(plan.out)) != used(plan.annotations)


def _plan_scoring(
    request: EvaluationRequest,
    plan: StorePlan,
    placement: Placement,
    tasks: int | None,
    *,
    has_model: bool,
) -> Stage:
    """Plan the pipeline's evaluation, with the checks that are possible before its inputs exist."""
    scans = _count_scans(plan, request.config.eval.split)
    if column := request.config.eval.group_by:
        scored = [entry for entry in plan.entries if entry.split == request.config.eval.split]
        cells = plan.annotations.columns
        assign_groups(column, [(entry, cells.get(entry.id, {})) for entry in scored], "the input")
    if plan.is_complete and has_model:
        return plan_ready_evaluation(request, placement, tasks)
    has_other_scans = any(entry.split == request.config.eval.split for entry in plan.changed)
    if request.is_complete and (has_other_scans or not has_model):
        what = "other scans than the input now has" if has_model else "a model that is gone"
        raise UserError(
            f"{request.out} holds the scores of {what}. Delete it, or choose another --out."
        )
    size = placement.array_size("evaluate", scans, tasks)
    warnings = request.stride_warnings(None)
    if request.is_complete and _changes_regions_or_groups(plan):
        warnings.append(
            f"{request.out} is finished, and keeps its scores. To score by the new labels or "
            "groups, delete that folder and repeat this command, or run `srdbm evaluate`."
        )
    return plan_deferred_evaluation(request, size, warnings)
