"""The jobs of `srdbm selfcheck`: an array over the scans, and a job that writes the report."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from srdbm_dist.config.resume_keys import settings_that_affect_results
from srdbm_dist.config.schema import Config
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.inference.loading import locate_model, open_model, unused_prediction_key_warnings
from srdbm_dist.inference.output_grid import PredictionOptions
from srdbm_dist.inference.output_paths import NamedScan, list_scans
from srdbm_dist.inference.predictor import Predictor
from srdbm_dist.inference.progress import prediction_progress
from srdbm_dist.inference.selfcheck.batch import (
    CheckBatch,
    build_predictor,
    check_outputs,
    log_warnings,
    read_and_plan,
)
from srdbm_dist.inference.selfcheck.results import SelfCheck, require_checked
from srdbm_dist.io.scan import ScanError
from srdbm_dist.jobs.job import JOBS_FOLDER, Job, Task
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.workflow import Stage, Workflow
from srdbm_dist.models.consent import require_consent
from srdbm_dist.tracking.model_files import copy_model
from srdbm_dist.utils.console import show_progress
from srdbm_dist.utils.files import atomic_write


def launch_selfcheck(
    launcher: Launcher,
    model: str,
    scans: Sequence[str],
    config: Config,
    options: PredictionOptions,
    *,
    out: Path,
    picture: Path | None,
    tasks: int | None,
    trust_code: bool,
) -> list[SelfCheck] | None:
    """Read and plan every scan, and then run the check as jobs, on this machine or on Slurm.

    `tasks` is the number of parallel tasks that `--jobs` asked for, if any.

    Returns:
        The results, or None if the jobs have not ended or this is a dry run.

    Raises:
        UserError: If the model or an output path is unusable. Also if a scan is, unless
            `input.skip_bad` is true and another scan is usable.
    """
    named = list_scans([Path(scan).absolute() for scan in scans], config.input)
    out, picture = out.absolute(), check_outputs(named, out, picture)[1]
    with locate_model(model) as (found, label):
        require_consent(found, label, trust_code=trust_code)
        loaded = open_model(found, config.changed("sample", device="cpu"), trust_code=trust_code)
        predictor = build_predictor(loaded, config, options, label=label)
        warnings = _plan_all(predictor, named)
        batch = CheckBatch.of(predictor, named, out, picture)
        # Jobs read a copy, so they need no registry and are unaffected if an alias moves meanwhile.
        location = out / JOBS_FOLDER / "model" if isinstance(found, Path) else found

        def claim() -> None:
            batch.claim()
            if isinstance(location, Path):
                with atomic_write(location) as copy:
                    copy_model(Path(found), copy)

        check = partial(_check_share, batch, location, config, options, trust_code)
        size = launcher.placement.array_size("evaluate", len(named), tasks)
        is_unattended = bool(launcher.placement.profile) and not launcher.wait
        gather = partial(_gather, batch, config, is_unattended)
        stage = Stage(
            out,
            [
                Job("selfcheck", "evaluate", out, check, size, progress=prediction_progress),
                Job("gather", "gather", out, gather, progress=prediction_progress),
            ],
            claim,
            warnings=[*unused_prediction_key_warnings(found, config), *warnings],
            required_settings={
                "the command": "selfcheck",
                "MODEL": label,
                "--picture": str(picture),
                "the hash of the weights, scans and options": batch.request,
                **settings_that_affect_results(config, "input", "data", "sample"),
            },
        )
        if not launcher.launch(Workflow(out, [stage], config)):
            return None
    results = batch.read_results()
    log_warnings(results, shown=warnings)
    return results


def _plan_all(predictor: Predictor, scans: Sequence[NamedScan]) -> list[str]:
    """Plan every scan's check, and return the warnings, which a job's log would hide.

    Raises:
        UserError: If a scan is unusable, unless `input.skip_bad` is true and another is usable.
    """
    warnings, errors = [], []
    with show_progress("Reading", visible=len(scans) > 1) as show:
        for done, scan in enumerate(scans, 1):
            try:
                warnings += read_and_plan(predictor, scan)[0].warnings
            except ScanError as error:
                errors.append(str(error))
            show(done / len(scans), f"{done} of {len(scans)} scans")
    is_any_usable = len(errors) < len(scans)
    if errors and not (is_any_usable and predictor.config.input.skip_bad):
        hint = "\nTo check the others, add input.skip_bad=true." if is_any_usable else ""
        raise UserError(
            f"{len(errors)} of {len(scans)} scans cannot be used:{bullets(errors)}{hint}"
        )
    return warnings + [f"{error} It is left out." for error in errors]


def _check_share(
    batch: CheckBatch,
    model: Path | str,
    config: Config,
    options: PredictionOptions,
    trust_code: bool,
    task: Task,
) -> None:
    """Check one array task's share of the scans."""
    loaded = open_model(model, config, trust_code=trust_code)
    predictor = Predictor(loaded, config, options, batch.label)
    batch.check(predictor, batch.scans[task.index :: task.count])


def _gather(batch: CheckBatch, config: Config, is_unattended: bool, task: Task) -> None:
    """Write the report. If no command waits to tell of failed scans, this job fails for them."""
    results = batch.gather()
    if is_unattended:
        log_warnings(results)
        require_checked(results, skip_bad=config.input.skip_bad)
