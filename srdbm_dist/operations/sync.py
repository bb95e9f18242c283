"""The `srdbm sync` command, which sends MLflow the results that it lacks from an output folder."""

from pathlib import Path

from srdbm_dist.errors import SrdbmError, UserError
from srdbm_dist.evaluation.request import SUMMARY
from srdbm_dist.experiments.scaling.report import log_scaling
from srdbm_dist.experiments.scaling.study import TABLE
from srdbm_dist.experiments.sweep.record import is_sweep
from srdbm_dist.experiments.sweep.summary import report_sweep, track_sweep
from srdbm_dist.jobs.states import job_states_of_folders
from srdbm_dist.operations.folders import require_stage_folders
from srdbm_dist.operations.tracking_status import expected_mlflow_status
from srdbm_dist.tracking.background import BackgroundTracker
from srdbm_dist.tracking.client import explain_mlflow_errors
from srdbm_dist.tracking.receipts import is_received
from srdbm_dist.tracking.results import log_evaluation
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.utils.console import log


def sync_folder(out: Path) -> None:
    """Send an output folder's training runs, evaluations, sweeps and scaling studies to MLflow.

    A training run is sent before its evaluation, because the evaluation is attached to the model
    that the run registers. An extended run's earlier models are sent before it. In a sweep, trials
    that are training or have not started are skipped.

    Raises:
        UserError: If a run outside a sweep is still training, or there is nothing to send.
        SrdbmError: If a request to MLflow fails.
    """
    sent, states = [], job_states_of_folders(require_stage_folders(out))
    with explain_mlflow_errors(SrdbmError, "Check MLFLOW_TRACKING_URI and try again."):
        for folder, jobs in states.items():
            if is_sweep(folder):
                track_sweep(folder, report_sweep(folder))
            elif (run := RunFolder(folder)).exists:
                status = expected_mlflow_status(run, jobs)
                if is_sweep(out) and (status == "RUNNING" or not run.metrics.exists()):
                    continue
                if status == "RUNNING":
                    raise UserError(f"{folder} is training, and its job updates MLflow itself.")
                for earlier in run.earlier_runs():
                    if earlier.is_complete and not is_received(earlier.receipt):
                        BackgroundTracker(earlier).send("FINISHED")
                BackgroundTracker(run).send(status)
            elif (folder / SUMMARY).exists():
                log_evaluation(folder)
            elif (folder / TABLE).exists():
                log_scaling(folder)
            else:
                continue
            sent.append(folder)
            log.info("MLflow is up to date with %s", folder)
    if not sent:
        raise UserError(
            f"{out} holds no run or finished result. Give a RUN, EVAL or pipeline folder."
        )
