"""Queueing a chain of jobs on Slurm through submitit."""

import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from typing import Any

from submitit import SlurmExecutor
from submitit.core.utils import FailedJobError, FailedSubmissionError

from srdbm_dist.cluster import slurm_commands
from srdbm_dist.cluster.jobs import Job, JobKind
from srdbm_dist.cluster.ledger import Launched, Ledger
from srdbm_dist.cluster.profile import Profile, Resources
from srdbm_dist.cluster.slurm_task import work
from srdbm_dist.console import log
from srdbm_dist.errors import UserError

_DEFAULT_MINUTES: dict[JobKind, int] = {
    "prepare": 120,
    "finalise": 60,
    "train": 24 * 60,
    "evaluate": 240,
    "gather": 30,
}
_DEFAULT_CPUS = 4
_USES_GPUS = ("train", "evaluate")
_KEPT_VARIABLES = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_CLUSTERS", "SLURM_JWT")


class _Executor(SlurmExecutor):
    @classmethod
    def affinity(cls) -> int:
        """Lets a dry run build scripts on a machine without Slurm."""
        return 1


def script(job: Job, profile: Profile, after: str | None) -> str:
    """The batch script that `submit` would queue."""
    executor = _executor(job, profile, f"srdbm-{job.name}", after)
    if job.array_size > 1:
        executor.parameters["map_count"] = job.array_size
    return executor._make_submission_file_text(executor._submitit_command_str, "")


def check_accepted(jobs: Sequence[Job], profile: Profile) -> None:
    """Asks Slurm about every job before any is queued, as an impossible one can wait for ever."""
    slurm_commands.require_slurm()
    for job in jobs:
        try:
            with _outside_any_job():
                slurm_commands.ask("sbatch", "--test-only", stdin=script(job, profile, None))
        except slurm_commands.SlurmError as error:
            raise UserError(
                f"Slurm would not run {job.describe()}. {error}\nCheck --nodes, --ranks-per-node "
                f"and the profile's `{job.kind}` section; --dry-run shows the scripts."
            ) from None


def submit(jobs: Sequence[Job], profile: Profile, after: Sequence[str] = ()) -> None:
    """Each job waits for the one before, and the first for the jobs numbered in `after`.

    If any cannot be queued, none stays.
    """
    ledgers = {job.folder: Ledger() for job in jobs}
    ids: list[str] = []
    launch = uuid.uuid4().hex[:6]  # job ids come round again; with the name they are unique
    try:
        for job in jobs:
            name = f"srdbm-{job.name}-{launch}"
            executor = _executor(job, profile, name, ":".join(ids[-1:] or after))
            with _outside_any_job():
                tasks = executor.map_array(
                    work, [job] * job.array_size, [profile.port] * job.array_size
                )
            ids.append(tasks[0].job_id.partition("_")[0])
            entry = Launched(
                name=job.name,
                tasks=job.tasks,
                is_array=job.array_size > 1,
                slurm_id=ids[-1],
                slurm_name=name,
            )
            ledgers[job.folder].jobs.append(entry)
            ledgers[job.folder].write(job.folder)
            log.info("Queued job %s, %s", ids[-1], job.describe())
    except BaseException as error:
        if ids:
            slurm_commands.ask("scancel", *reversed(ids))
        if isinstance(error, FailedJobError | FailedSubmissionError):
            raise UserError(
                f"Slurm refused the {job.name} job, so none is queued: {error}"
            ) from None
        raise


def _executor(job: Job, profile: Profile, name: str, after: str | None) -> SlurmExecutor:
    folder = str(job.folder.absolute())
    if not folder.isprintable() or "%" in folder or "\\" in folder:
        raise UserError(
            f"Slurm cannot write logs under {str(job.out)!r}: the path has a newline, % or "
            "backslash. Choose another --out."
        )
    wanted = profile.resources(job.kind)
    minutes, cpus, gpus = _sizes(job, wanted)
    options: dict[str, Any] = {"requeue": True}
    for option in wanted.options:
        key, equals, value = option.partition("=")
        options[key] = value if equals else True
    if after:
        options |= {"dependency": f"afterok:{after}", "kill-on-invalid-dep": "yes"}
    executor = _Executor(folder)
    executor.update_parameters(
        job_name=name,
        partition=wanted.partition,
        account=wanted.account,
        qos=wanted.qos,
        constraint=wanted.constraint,
        mem=wanted.memory,
        time=minutes,
        nodes=job.nodes,
        ntasks_per_node=job.ranks_per_node,
        cpus_per_task=cpus,
        # Per node, not per task: NCCL needs each rank to see its neighbours' GPUs.
        gpus_per_node=(f"{wanted.gpu_type}:{gpus}" if wanted.gpu_type else gpus) if gpus else None,
        array_parallelism=wanted.array_limit or job.array_size,
        signal_delay_s=min(profile.warning_seconds, 30 * minutes),
        setup=wanted.setup,
        stderr_to_stdout=True,
        wckey=None,
        # srun does not inherit --cpus-per-task in Slurm 22.05.
        srun_args=[
            f"--cpus-per-task={cpus}",
            "--kill-on-bad-exit=1",
            "--wait=0",
            "--distribution=block",
        ],
        additional_parameters=options,
    )
    return executor


def _sizes(job: Job, wanted: Resources) -> tuple[int, int, int]:
    """Minutes, CPUs a task and GPUs a node. What the profile leaves open fits the partition."""
    partition = slurm_commands.describe_partition(wanted.partition)
    minutes, cpus = _DEFAULT_MINUTES[job.kind], _DEFAULT_CPUS if job.kind in _USES_GPUS else 1
    uses_gpus = bool(wanted.gpus)
    if partition:
        # sbatch accepts such a job and leaves it pending for ever. A QOS may lift the limit.
        if partition.minutes and (wanted.time or 0) > partition.minutes and not wanted.qos:
            raise UserError(
                f"Slurm would not run {job.describe()}: its partition allows {partition.minutes} "
                f"minutes. Lower {job.kind}.time in the profile; jobs requeue at the limit."
            )
        minutes = min(minutes, partition.minutes or minutes)
        cpus = max(1, min(cpus, partition.cpus // job.ranks_per_node))
        if wanted.gpus is None and job.kind in _USES_GPUS:
            uses_gpus = partition.has_gpus and not version("torch").endswith("+cpu")
    return wanted.time or minutes, wanted.cpus or cpus, job.ranks_per_node if uses_gpus else 0


@contextmanager
def _outside_any_job() -> Iterator[None]:
    """Submitting from inside an allocation would pass its shape on to the new job."""
    hidden = {
        name: os.environ.pop(name)
        for name in list(os.environ)
        if name.startswith(("SLURM_", "SLURMD_", "SRUN_", "SUBMITIT_"))
        and name not in _KEPT_VARIABLES
    }
    try:
        yield
    finally:
        os.environ.update(hidden)
