"""Replaying into MLflow what it missed."""

from pathlib import Path

from srdbm_dist.cluster.states import job_states
from srdbm_dist.console import log
from srdbm_dist.errors import SrdbmError, UserError
from srdbm_dist.evaluation.request import SUMMARY
from srdbm_dist.pipeline.status import require_stage_folders
from srdbm_dist.pipeline.tracked import true_status
from srdbm_dist.scaling.report import log_scaling
from srdbm_dist.scaling.study import TABLE
from srdbm_dist.store.run import Run
from srdbm_dist.tracking.background import Tracker
from srdbm_dist.tracking.client import explained
from srdbm_dist.tracking.results import log_evaluation


def sync(out: Path) -> None:
    """A run goes before its evaluation, which attaches to the model that it registers."""
    sent = []
    with explained(SrdbmError, "Check MLFLOW_TRACKING_URI and try again."):
        for folder in require_stage_folders(out):
            if (run := Run(folder)).exists:
                if (status := true_status(run, job_states(folder))) == "RUNNING":
                    raise UserError(f"{folder} is training, and its job catches MLflow up itself.")
                Tracker(run).send(status)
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
