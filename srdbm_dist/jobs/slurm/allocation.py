"""Deciding the time, CPUs, GPUs and other sbatch options that a job requests from Slurm.

The site profile's values are used as given. Whatever the profile leaves unset gets a default that
fits the cluster's partitions.
"""

from dataclasses import dataclass
from importlib.metadata import version
from typing import Self

from srdbm_dist.errors import UserError
from srdbm_dist.jobs.job import Job, JobKind
from srdbm_dist.jobs.slurm.cluster_info import ClusterInfo, NodeGroup
from srdbm_dist.jobs.slurm.job_env import GPU_OPTIONS, ExportedEnv, export_option, site_default
from srdbm_dist.jobs.slurm.options import options_by_name
from srdbm_dist.jobs.slurm.profile import Resources

_DEFAULT_MINUTES: dict[JobKind, int] = {
    "prepare": 120,
    "finalise": 60,
    "train": 24 * 60,
    "evaluate": 240,
    "gather": 30,
}
_DEFAULT_CPUS = 4
_KINDS_THAT_USE_GPUS = ("train", "evaluate")


def clusters_option(resources: Resources) -> str | None:
    """Return a job's value of sbatch's --clusters, from the profile or else the environment."""
    return options_by_name(resources.options).get("clusters") or site_default("clusters")


@dataclass(frozen=True)
class Allocation:
    """The resources that one job requests from Slurm, with all defaults filled in.

    Attributes:
        minutes: The time limit.
        cpus: The number of CPUs per task.
        gpus: The number of GPUs per node. It is 0 if the profile requests GPUs through its own
            sbatch options.
        nodes: The groups of nodes in the partitions where the job may run.
        options: The sbatch options by name. An option that takes no value maps to None.
    """

    minutes: int
    cpus: int
    gpus: int
    nodes: list[NodeGroup]
    options: dict[str, str | None]

    @classmethod
    def for_job(
        cls, job: Job, resources: Resources, cluster_info: ClusterInfo, exported_env: ExportedEnv
    ) -> Self:
        """Work out the resources that a job requests, from the profile and the cluster's limits.

        Args:
            job: The job to be submitted.
            resources: The profile's settings for this kind of job.
            cluster_info: The cluster's partitions and limits.
            exported_env: The environment variables that the job must receive.

        Raises:
            UserError: If the profile asks for more time than the partition allows.
        """
        options = options_by_name(resources.options)
        partition = resources.partition or site_default("partition")
        nodes, limit = cluster_info.nodes_in(partition), cluster_info.time_limit_minutes(partition)
        # sbatch accepts such a job and leaves it pending for ever. A QOS may lift the limit.
        if limit and (resources.time or 0) > limit and not (resources.qos or site_default("qos")):
            raise UserError(
                f"Slurm would not run {job.describe()}: its partition allows {limit} "
                f"minutes. Lower {job.kind}.time in the profile; jobs requeue at the limit."
            )
        default_minutes = _DEFAULT_MINUTES[job.kind]
        minutes = resources.time or min(default_minutes, limit or default_minutes)
        default_cpus = _DEFAULT_CPUS if job.kind in _KINDS_THAT_USE_GPUS else 1
        max_cpus_per_task = max(
            (group.cpus // job.ranks_per_node for group in nodes), default=default_cpus
        )
        cpus = resources.cpus or max(1, min(default_cpus, max_cpus_per_task))
        gpus = job.ranks_per_node if _needs_gpus(job, resources, nodes) else 0
        typed_gpus = f"{resources.gpu_type}:{gpus}" if resources.gpu_type else gpus
        derived_options = {
            "partition": partition,
            "account": resources.account,
            "qos": resources.qos,
            "constraint": resources.constraint,
            "mem": resources.memory,
            "cpus-per-task": cpus,
            # Per node, not per task: NCCL needs each rank to see all the job's GPUs on its node.
            "gpus-per-node": typed_gpus if gpus else None,
            "clusters": clusters_option(resources),
            "export": export_option(options.get("export") or site_default("export"), exported_env),
        }
        options |= {name: str(value) for name, value in derived_options.items() if value}
        return cls(minutes, cpus, gpus, nodes, options)

    def leaves_gpus_idle(self, job: Job, resources: Resources) -> bool:
        """Return whether a training job requests no GPUs only because torch has no CUDA."""
        is_left_to_default = (
            resources.gpus is None and not _has_gpu_option(resources) and job.kind == "train"
        )
        return is_left_to_default and not self.gpus and any(group.gpus for group in self.nodes)

    def waits_for_nodes(self, job: Job) -> bool:
        """Return whether a partition has enough suitable nodes for a job, but some out of service.

        Such a job can run when the drained or down nodes return, so it is worth queueing.
        """
        cpus = self.cpus * job.ranks_per_node
        fitting = [group for group in self.nodes if group.cpus >= cpus and group.gpus >= self.gpus]
        for name in {group.partition for group in fitting if not group.is_in_service}:
            if sum(group.count for group in fitting if group.partition == name) >= job.nodes:
                return True
        return False


def _has_gpu_option(resources: Resources) -> bool:
    """Return whether the profile requests GPUs through a raw sbatch option, such as `gres`."""
    options = options_by_name(resources.options)
    return bool(GPU_OPTIONS & options.keys()) or "gpu" in (options.get("gres") or "")


def _needs_gpus(job: Job, resources: Resources, nodes: list[NodeGroup]) -> bool:
    """Return whether srdbm should add a request for one GPU per task to a job's options."""
    if _has_gpu_option(resources):
        return False
    if resources.gpus is not None:
        return resources.gpus > 0
    # If the profile names another Python, its build of torch is unknown and may have CUDA.
    may_have_cuda = bool(resources.python) or not version("torch").endswith("+cpu")
    return job.kind in _KINDS_THAT_USE_GPUS and may_have_cuda and any(group.gpus for group in nodes)
