"""One task of a Slurm job: finding the other ranks, and requeueing when stopped."""

import os
import signal
from contextlib import suppress
from dataclasses import replace

from srdbm_dist.cluster import slurm_commands
from srdbm_dist.cluster.jobs import Job
from srdbm_dist.cluster.network import interface_towards, job_port
from srdbm_dist.cluster.tasks import STOP_SIGNALS, exit_after, rank_variables, run_task
from srdbm_dist.console import log, show_log
from srdbm_dist.errors import Interrupted, UserError
from srdbm_dist.machine import usable_cores

# Training always gains a step between requeues. Other jobs could be stuck on one long item.
MOST_REQUEUES_WITHOUT_SAVING = 20


def work(job: Job, port: int | None, log_name: str | None = "{job}_{rank}_log.out") -> None:
    show_log(timestamps=True)
    for number in STOP_SIGNALS:  # submitit's handler would requeue before anything is saved
        signal.signal(number, lambda *_: None)
    rank, array_task = int(os.environ["SLURM_PROCID"]), os.environ.get("SLURM_ARRAY_TASK_ID")
    job_id = os.environ["SLURM_JOB_ID"]
    if array_task is not None:
        job_id = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{array_task}"
    try:
        _use_allotted_cores()
        if job.kind == "train":
            _export_rendezvous(job, rank, port)
        index = int(array_task) if job.array_size > 1 and array_task else rank
        run_task(job, index, log_name and log_name.format(job=job_id, rank=rank))
    except Interrupted as stop:
        if rank > 0:  # a failure here would have srun kill rank 0 before it requeues
            os._exit(0)
        log.info("%s", stop)
        _requeue(job, job_id)
        exit_after(stop, quietly=True)
    except BaseException as error:
        exit_after(error)


def work_under_srun(job: Job) -> None:
    """For a user's own batch script, where `srun` has started this process as one rank."""
    if "SLURM_STEP_NUM_TASKS" not in os.environ:
        raise UserError("--on srun is for `srun srdbm train …` inside a batch script.")
    tasks, nodes = (int(os.environ[f"SLURM_STEP_NUM_{what}"]) for what in ("TASKS", "NODES"))
    per_node = tasks // nodes
    if (
        tasks % nodes
        or int(os.environ["SLURM_LOCALID"]) != int(os.environ["SLURM_PROCID"]) % per_node
    ):
        raise UserError("Ranks must fill nodes evenly and in order. Use --ntasks-per-node.")
    port = os.environ.get("MASTER_PORT")
    work(replace(job, nodes=nodes, ranks_per_node=per_node), int(port) if port else None, None)


def _use_allotted_cores() -> None:
    allotted = int(os.environ.get("SLURM_CPUS_PER_TASK", 1))
    if usable_cores() < allotted:
        log.warning(
            "Slurm allotted %d CPUs, but this task is bound to %d.", allotted, usable_cores()
        )
    os.environ.setdefault("OMP_NUM_THREADS", str(min(allotted, usable_cores())))


def _export_rendezvous(job: Job, rank: int, port: int | None) -> None:
    """CUDA_VISIBLE_DEVICES stays as Slurm set it: each rank takes the GPU of its local index."""
    nodes = os.environ.get("SLURM_STEP_NODELIST") or os.environ["SLURM_JOB_NODELIST"]
    address = slurm_commands.first_node_address(nodes)
    port = port or job_port(int(os.environ["SLURM_JOB_ID"]))
    os.environ.update(rank_variables(job, rank, address, port))
    # On the first node its own name may resolve to the loopback, so look towards another node.
    names = slurm_commands.ask("scontrol", "show", "hostnames", nodes).split()
    peer = slurm_commands.first_node_address(names[-1]) if rank < job.ranks_per_node else address
    with suppress(OSError, StopIteration):  # then Gloo's own choice is the best there is
        os.environ.setdefault("GLOO_SOCKET_IFNAME", interface_towards(peer))
    log.info(
        "Rendezvous at %s:%d; GPUs: %s",
        address,
        port,
        os.environ.get("CUDA_VISIBLE_DEVICES", "none"),
    )


def _requeue(job: Job, job_id: str) -> None:
    """A job that Slurm no longer calls running was cancelled, or Slurm requeues it itself."""
    restarts = int(os.environ.get("SLURM_RESTART_COUNT", 0))
    if not job.saves_when_stopped and restarts >= MOST_REQUEUES_WITHOUT_SAVING:
        log.warning("Not requeueing after %d tries. Give this stage more time.", restarts)
        return
    try:
        if any(entry.state == "RUNNING" for entry in slurm_commands.queue([job_id])):
            log.info("Requeueing job %s.", job_id)
            slurm_commands.ask("scontrol", "requeue", job_id)
    except slurm_commands.SlurmError as error:
        log.warning("Cannot requeue: %s", error)
