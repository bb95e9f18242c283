"""What a cluster offers, and its limits."""

import re
from dataclasses import dataclass, field
from typing import Self

from srdbm_dist.jobs.slurm.commands import Controller
from srdbm_dist.jobs.slurm.profile import parse_minutes

_IN_SERVICE = re.compile(r"(idle|mixed|allocated|completing|planned)[~#+-]?")


@dataclass(frozen=True)
class Nodes:
    """Alike nodes of one partition. `minutes` is None without a limit."""

    partition: str
    is_default: bool
    minutes: int | None
    count: int
    cpus: int
    gpus: int
    is_in_service: bool

    @classmethod
    def parse(cls, row: list[str]) -> Self:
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
class Site:
    """Without arguments, a site of which nothing is known: enough for a dry run."""

    nodes: list[Nodes] = field(default_factory=list)
    settings: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, controller: Controller) -> Self:
        rows = controller.table("sinfo", "%P|%l|%D|%c|%G|%a|%T", "--exact")
        return cls([Nodes.parse(row) for row in rows], controller.settings())

    def nodes_in(self, partitions: str | None) -> list[Nodes]:
        if partitions is None:
            return [each for each in self.nodes if each.is_default]
        return [each for each in self.nodes if each.partition in partitions.split(",")]

    def minutes_in(self, partitions: str | None) -> int | None:
        """A job that names several partitions runs in any that it fits, unless it must fit all."""
        limits = [each.minutes for each in self.nodes_in(partitions)]
        if self.settings.get("EnforcePartLimits") == "ALL":
            return min(filter(None, limits), default=None)
        return None if None in limits else max(filter(None, limits), default=None)

    def fitting_array(self, size: int) -> int:
        limits = re.findall(r"max_array_tasks=(\d+)", self.settings.get("SchedulerParameters", ""))
        return max(1, min(size, int(self.settings.get("MaxArraySize", size)), *map(int, limits)))
