"""Deciding the time, CPUs, GPUs and other sbatch options that a job requests from Slurm.

The site profile's values are used as given. Whatever the profile leaves unset gets a default that
fits the cluster's partitions and the limits of the user's QOS and account.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Self

from srdbm_dist.errors import UserError
from srdbm_dist.jobs.job import Job, JobKind
from srdbm_dist.jobs.slurm.accounting import JobRequest, Limit, most_minutes, parse_amount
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
        limits: The limits in each partition and QOS where the job may run. It is empty if the
            cluster's accounting is not known.
    """

    minutes: int
    cpus: int
    gpus: int
    nodes: list[NodeGroup]
    options: dict[str, str | None]
    limits: list[list[Limit]]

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
        qos, account = resources.qos or site_default("qos"), resources.account
        limits = cluster_info.accounting.limits_for(
            {group.partition: group.minutes for group in nodes},
            qos,
            account or site_default("account"),
        )
        # sbatch accepts such a job and leaves it pending for ever. A QOS may lift the limit,
        # which `broken_limit` takes into account if the QOS is known.
        if limit and (resources.time or 0) > limit and not (limits or qos):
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
        return cls(minutes, cpus, gpus, nodes, options, limits)._fit_defaults(job, resources)

    def _fit_defaults(self, job: Job, resources: Resources) -> Self:
        """Lower the CPUs and the time, unless the profile sets them, until the job fits its limits.

        If no lower values fit, the allocation is returned as it is.
        """
        for cpus in [self.cpus] if resources.cpus else range(self.cpus, 0, -1):
            fewer = replace(self, cpus=cpus, options=self.options | {"cpus-per-task": str(cpus)})
            request = fewer._request(job)
            times = {int(min(self.minutes, most_minutes(each, request))) for each in self.limits}
            for minutes in [self.minutes] if resources.time else sorted(times - {0}, reverse=True):
                if not (shorter := replace(fewer, minutes=minutes)).broken_limit(job):
                    return shorter
        return self

    def broken_limit(self, job: Job) -> str | None:
        """Say which limit will never let a job run and what to change, or return None."""
        request = self._request(job)
        broken = [[limit for limit in each if not limit.allows(request)] for each in self.limits]
        if not (broken and all(broken)):
            return None
        limit = broken[0][0]
        if limit.is_timed:
            cure = f"Lower {job.kind}.time in the profile; jobs requeue at the limit."
        else:
            sizes = "--nodes, --ranks-per-node or " if job.kind == "train" else ""
            cure = f"Change {sizes}the profile's `{job.kind}` section, such as its `qos`."
        return f"{limit.explain(request)} {cure}"

    def _request(self, job: Job) -> JobRequest:
        """Express the allocation in the terms in which Slurm's accounting sets limits."""
        per_node: dict[str, float] = {"cpu": self.cpus * job.ranks_per_node}
        with suppress(ValueError):  # sbatch refuses a malformed amount, and says why
            for resource, amount in _generic_resources(job, self.options):
                per_node[resource] = per_node.get(resource, 0) + amount
            multiples = {"mem": 1, "mem-per-cpu": per_node["cpu"]}
            multiples["mem-per-gpu"] = per_node.get("gres/gpu", 0)
            for name, multiple in multiples.items():
                if memory := self.options.get(name):
                    per_node["mem"] = multiple * parse_amount("mem", memory)
        return JobRequest(self.minutes, job.nodes, per_node)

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


def _generic_resources(job: Job, options: Mapping[str, str | None]) -> Iterator[tuple[str, float]]:
    """Yield the name and the amount per node of each GPU or other GRES that sbatch options request.

    A request for one type, such as `gpu:a100:2`, counts for "gres/gpu" and for "gres/gpu:a100".
    """
    multiples = {"gres": 1, "gpus": 1 / job.nodes, "gpus-per-task": job.ranks_per_node}
    for option in ("gres", *sorted(GPU_OPTIONS)):
        # A script's own request for GPUs replaces the one in the environment.
        default = None if GPU_OPTIONS & options.keys() else site_default(option.replace("-", "_"))
        for item in filter(None, (options.get(option) or default or "").split(",")):
            parts = (item if option == "gres" else f"gpu:{item}").split(":")
            count = parts.pop() if re.fullmatch(r"(?i)\d+[KMGTP]?", parts[-1]) else "1"
            amount = parse_amount("gres", count) * multiples.get(option, 1)
            for name in {*parts[:1], ":".join(parts)}:
                yield f"gres/{name}", amount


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
