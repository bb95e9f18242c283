"""A Slurm cluster's partitions, nodes and limits, as Slurm's commands report them."""

import re
from dataclasses import dataclass, field
from typing import Self

from srdbm_dist.jobs.slurm.accounting import Accounting
from srdbm_dist.jobs.slurm.commands import SlurmController
from srdbm_dist.jobs.slurm.profile import parse_minutes

_IN_SERVICE = re.compile(r"(idle|mixed|allocated|completing|planned)[~#+-]?")


@dataclass(frozen=True)
class NodeGroup:
    """A group of nodes in one Slurm partition that have the same CPUs, GPUs and state.

    Attributes:
        partition: The partition's name.
        is_default: Whether the partition is the cluster's default one.
        minutes: The partition's time limit in minutes, or None if it has no limit.
        count: The number of nodes in the group.
        cpus: The number of CPUs per node.
        gpus: The number of GPUs per node.
        is_in_service: Whether the partition is up and the nodes take jobs, even if they are busy.
    """

    partition: str
    is_default: bool
    minutes: int | None
    count: int
    cpus: int
    gpus: int
    is_in_service: bool

    @classmethod
    def parse(cls, row: list[str]) -> Self:
        """Build a group of nodes from the columns of one line of `sinfo` output.

        Args:
            row: The partition, time limit, node count, CPUs, generic resources (GRES), partition
                availability and node state.
        """
        partition, limit, count, cpus, resources, availability, state = row
        gpus = re.findall(r"(?:^|,)gpu(?::[^,(]*)?:(\d+)(?=[,(]|$)", resources)
        return cls(
            partition.rstrip("*"),
            partition.endswith("*"),
            parse_minutes(limit) if limit[0].isdigit() else None,
            int(count),
            int(cpus.rstrip("+")),
            sum(map(int, gpus)) or int("gpu" in resources),
            availability == "up" and bool(_IN_SERVICE.fullmatch(state)),
        )


@dataclass(frozen=True)
class ClusterInfo:
    """The nodes and the configuration of one Slurm cluster, to which job requests are fitted.

    Built without arguments, it stands for a cluster of which nothing is known. That is enough for
    a dry run.

    Attributes:
        nodes: The groups of identical nodes in all partitions.
        settings: Slurm's configuration, as `scontrol show config` lists it.
        accounting: The limits that the user's QOSs and accounts set on a job.
    """

    nodes: list[NodeGroup] = field(default_factory=list)
    settings: dict[str, str] = field(default_factory=dict)
    accounting: Accounting = field(default_factory=Accounting)

    @classmethod
    def query(cls, controller: SlurmController) -> Self:
        """Ask a Slurm controller for its cluster's nodes, configuration and limits."""
        rows = controller.table("sinfo", "%P|%l|%D|%c|%G|%a|%T", "--exact")
        nodes, settings = [NodeGroup.parse(row) for row in rows], controller.settings()
        return cls(nodes, settings, Accounting.query(controller, settings))

    @property
    def may_rewrite_jobs(self) -> bool:
        """Whether the site has a plugin that can change a job, such as its QOS, at submission."""
        return self.settings.get("JobSubmitPlugins", "(null)") != "(null)"

    def nodes_in(self, partitions: str | None) -> list[NodeGroup]:
        """Return the node groups of comma-separated partitions, or for None of the default one."""
        if partitions is None:
            return [group for group in self.nodes if group.is_default]
        return [group for group in self.nodes if group.partition in partitions.split(",")]

    def time_limit_minutes(self, partitions: str | None) -> int | None:
        """Return the time limit in minutes for a job in the given partitions, or None if unlimited.

        A job that names several partitions runs in any that it fits, so the longest limit counts.
        With `EnforcePartLimits=ALL` the job must fit all of them, so the shortest limit counts.
        """
        limits = [group.minutes for group in self.nodes_in(partitions)]
        if self.settings.get("EnforcePartLimits") == "ALL":
            return min(filter(None, limits), default=None)
        return None if None in limits else max(filter(None, limits), default=None)

    def limit_array_size(self, size: int) -> int:
        """Reduce the size of a job array, if need be, to the largest that the cluster allows."""
        limits = re.findall(r"max_array_tasks=(\d+)", self.settings.get("SchedulerParameters", ""))
        return max(1, min(size, int(self.settings.get("MaxArraySize", size)), *map(int, limits)))
