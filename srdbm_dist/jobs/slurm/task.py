"""The code that runs in each task of a Slurm job, on the compute node.

It sets the variables through which training ranks find each other, runs the job's function, and
asks for the job to be requeued when a signal has stopped it.
"""

import os
import signal
import subprocess
import sys
from pathlib import Path

from srdbm_dist.errors import Interrupted, UserError
from srdbm_dist.jobs.job import Job
from srdbm_dist.jobs.ledger import TaskOutcome, code_label, first_failure, read_outcomes
from srdbm_dist.jobs.log_files import find_first_exits, slurm_logs
from srdbm_dist.jobs.rendezvous import is_loopback, job_port
from srdbm_dist.jobs.task_runner import STOP_SIGNALS, exit_with_error, rank_variables, run_task
from srdbm_dist.utils.console import log, show_log
from srdbm_dist.utils.system import LOOPBACK, reduce_garbage_collection, usable_cores

# Training gains at least one step between requeues, so it needs no limit. Any other job could be
# requeued for ever on one item that takes longer than the time limit.
MAX_REQUEUES_WITHOUT_SAVING = 20
_LOG_NAME = "{job}_{rank}_log.out"
_SHELL_FUNCTIONS = Path(__file__).with_name("batch.sh")


def main() -> None:
    """Run one task of a Slurm job, by loading and running the call that was pickled at submission.

    The first command-line argument is the path of the pickle file. The `SRDBM_JOB_*` environment
    variables come from batch.sh.
    """
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # there is nothing to save yet
    if not {"SLURM_PROCID", "SRDBM_JOB_FOLDER"} <= os.environ.keys():
        sys.exit("Error: the profile's `python` must pass the environment on. Drop --cleanenv.")
    job_id, rank, index = _read_task_identity()
    if rank:  # rank 0 shares its log with the batch script, which has printed this line
        print(f"srdbm: starting job {job_id}", flush=True)
    try:
        _use_allotted_cores()
        from submitit.core.utils import DelayedSubmission

        call = DelayedSubmission.load(sys.argv[1])
    except Exception as error:
        failure = TaskOutcome.from_exception(error, _LOG_NAME.format(job=job_id, rank=rank))
        failure.write(Path(os.environ["SRDBM_JOB_FOLDER"]), os.environ["SRDBM_JOB_NAME"], index)
        exit_with_error(error)
    call.result()


def run_slurm_task(job: Job, port: int | None, log_name: str | None = _LOG_NAME) -> None:
    """Run this process's task of a job inside Slurm, and ask for a requeue if it is stopped.

    The function returns only if the task succeeds. After a failure or a stop, the process exits.

    Args:
        job: The job whose function is called.
        port: The port at which training ranks connect, or None to derive it from the job id.
        log_name: The name of the task's log file, with the placeholders `{job}` and `{rank}`. It
            is None in a user's own batch script, whose log is unknown.
    """
    show_log(timestamps=True)
    reduce_garbage_collection()
    for number in STOP_SIGNALS:
        signal.signal(number, lambda *_: None)
    job_id, rank, index = _read_task_identity()
    # In a user's own job array, each array task may be a whole training run with several ranks.
    index = index if job.array_size > 1 else rank
    if log_name:
        log_name = log_name.format(job=job_id, rank=rank)
    try:
        log.info("srdbm %s", code_label())
        if job.kind == "train":
            _export_rendezvous(job, rank, port)
    except Exception as error:
        TaskOutcome.from_exception(error, log_name).write(job.folder, job.name, index)
        exit_with_error(error)
    try:
        run_task(job, index, log_name, _mlflow_tags(job_id))
    except Interrupted as stop:
        if rank > 0:  # a failure here would have srun kill rank 0 before it has saved
            os._exit(0)
        log.info("%s", stop)
        _requeue(job, job_id)
        exit_with_error(stop, quietly=True)
    except BaseException as error:
        exit_with_error(error)


def run_under_srun(job: Job) -> None:
    """Run this process as one rank of a job that `srun` started in a user's own batch script."""
    _use_allotted_cores()
    port = os.environ.get("MASTER_PORT")
    run_slurm_task(job, int(port) if port else None, None)


def _read_task_identity() -> tuple[str, int, int]:
    """Return the Slurm job id as log names have it, this process's rank, and its task index.

    In a job array, the id is "ARRAYID_INDEX" and the task index is the array index. Otherwise the
    task index is the rank.
    """
    rank, array_task = int(os.environ["SLURM_PROCID"]), os.environ.get("SLURM_ARRAY_TASK_ID")
    if array_task is None:
        return os.environ["SLURM_JOB_ID"], rank, rank
    return f"{os.environ['SLURM_ARRAY_JOB_ID']}_{array_task}", rank, int(array_task)


def restart_count() -> int:
    """Return how often Slurm has requeued the current job."""
    return int(os.environ.get("SLURM_RESTART_COUNT", 0))


def _mlflow_tags(job_id: str) -> dict[str, str]:
    """Return the MLflow tags that describe this Slurm job: its id, nodes and restart count."""
    return {
        "slurm.job_id": job_id,
        "slurm.nodes": os.environ["SLURM_STEP_NUM_NODES"],
        "slurm.node_list": os.environ["SLURM_STEP_NODELIST"],
        "slurm.restarts": str(restart_count()),
    }


def _use_allotted_cores() -> None:
    """Default OMP_NUM_THREADS to the task's CPUs, and warn if fewer are usable than allotted."""
    allotted = int(os.environ.get("SLURM_CPUS_PER_TASK", 1))
    if usable_cores() < allotted:
        show_log(timestamps=True)
        log.warning(
            "Slurm allotted %d CPUs, but this task is bound to %d.", allotted, usable_cores()
        )
    os.environ.setdefault("OMP_NUM_THREADS", str(min(allotted, usable_cores())))


def _first_node_address(job: Job, rank: int) -> str:
    """Return the network address at which this rank finds the first node of its Slurm job.

    Raises:
        UserError: If the address is not known, or would lead a rank on another node to itself.
    """
    if job.nodes == 1:
        return LOOPBACK
    if address := os.environ.get("SRDBM_JOB_FIRST_NODE") or _call_shell_function(
        "srdbm_print_first_address", os.environ["SLURM_STEP_NODELIST"]
    ):
        return address
    cure = "In the batch script, export MASTER_ADDR=$(hostname)."
    if not (address := os.environ.get("MASTER_ADDR", "")):
        raise UserError(f"The ranks cannot find each other: scontrol does not work here. {cure}")
    # The nodes of a test cluster may share one host, and then srun has a loopback address too.
    has_separate_hosts = not is_loopback(os.environ.get("SLURM_LAUNCH_NODE_IPADDR", LOOPBACK))
    if rank >= job.ranks_per_node and has_separate_hosts and is_loopback(address):
        raise UserError(f"MASTER_ADDR is {address}, which leads each node to itself. {cure}")
    return address


def _call_shell_function(name: str, argument: str, *, capture: bool = True) -> str:
    """Run a function of batch.sh from a user's own batch script, and return what it prints."""
    command = ["bash", "-c", 'source "$0" && "$@"', str(_SHELL_FUNCTIONS), name, argument]
    try:
        result = subprocess.run(command, stdout=subprocess.PIPE if capture else None, text=True)
    except OSError as error:
        log.warning("Cannot run %s: %s", name, error)
        return ""
    return (result.stdout or "").strip()


def _export_rendezvous(job: Job, rank: int, port: int | None) -> None:
    """Set the environment variables through which this rank connects to the other ranks.

    CUDA_VISIBLE_DEVICES stays as Slurm set it, and each rank takes the GPU of its local index.
    """
    first = _first_node_address(job, rank)
    port = port or job_port(int(os.environ["SLURM_JOB_ID"]))
    os.environ.update(rank_variables(job, rank, first, port))
    gpus = os.environ.get("CUDA_VISIBLE_DEVICES", "none")
    log.info("Rendezvous at %s:%d; GPUs: %s", first, port, gpus)


def _has_failed_rank(job: Job, job_id: str) -> bool:
    """Return whether a rank has failed, which makes srun send the other ranks a stop signal."""
    if job.kind != "train":
        return False
    exits = find_first_exits(slurm_logs(job.folder, job_id))
    return bool(first_failure(read_outcomes(job.folder, job.name)) or next(exits, None))


def _requeue(job: Job, job_id: str) -> None:
    """Have a stopped Slurm job requeued, unless a rank has failed or no requeues are left.

    Under srdbm's batch script, this function creates the stop file, and batch.sh requeues the job
    when it finds that file. In a user's own batch script, the task has to requeue the job itself.
    """
    # A job that saves stops only when all its ranks agree to, so a failed rank cannot stop it.
    if not job.saves_when_stopped and _has_failed_rank(job, job_id):
        log.warning("Not requeueing, because another rank has failed.")
    elif not job.saves_when_stopped and restart_count() >= MAX_REQUEUES_WITHOUT_SAVING:
        log.warning("Not requeueing after %d tries. Give this stage more time.", restart_count())
    elif stop_file := os.environ.get("SRDBM_JOB_STOP_FILE"):
        Path(stop_file).touch()
    else:
        _call_shell_function("srdbm_requeue_stopped_job", job_id, capture=False)
