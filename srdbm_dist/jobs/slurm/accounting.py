"""The limits that a cluster's accounting sets on a single job, as `sacctmgr` reports them.

Unless a QOS has the flag DenyOnLimit, sbatch accepts a job that is over such a limit, and the job
waits for ever. `sbatch --test-only` does not check these limits either. Resources have Slurm's own
(TRES) names, such as "cpu" and "gres/gpu". Memory is in MiB, and time is in minutes.
"""

import math
import os
import pwd
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Self

from srdbm_dist.jobs.slurm.commands import SlurmController, SlurmError, run_slurm_command
from srdbm_dist.jobs.slurm.profile import parse_minutes
from srdbm_dist.utils.console import log

Row = Mapping[str, str]

# The limits on a user, an account or a group are here because one job alone can exceed them.
_ASSOCIATION_LIMITS = ("MaxWall", "MaxTRES", "MaxTRESPerNode", "MaxTRESMins", "GrpTRES")
_QOS_LIMITS = (*_ASSOCIATION_LIMITS, "MaxTRESPU", "MaxTRESPA", "MinTRES")
# Of other resources, Slurm may allot more than was requested, and so reach a minimum after all.
_EXACTLY_ALLOTTED = ("node", "gres/gpu")
_TIMED_LIMITS = ("MaxTime", "MaxWall", "MaxTRESMins")
_POWERS_OF_1024 = {"K": 1, "M": 2, "G": 3, "T": 4, "P": 5}


def parse_amount(resource: str, text: str) -> float:
    """Convert an amount in Slurm's notation, such as "4" or "64G", to a count or to MiB.

    Raises:
        ValueError: If the text is not a number with an optional unit.
    """
    text = text.upper().removesuffix("B")
    if text[-1:] not in _POWERS_OF_1024:
        return float(text)
    power = _POWERS_OF_1024[text[-1]] - (_POWERS_OF_1024["M"] if resource == "mem" else 0)
    return float(text[:-1]) * 1024.0**power


@dataclass(frozen=True)
class JobRequest:
    """What one job, or one task of a job array, requests from Slurm.

    Attributes:
        minutes: The time limit.
        nodes: The number of nodes.
        per_node: The amount of each resource on each node. Resources that the job leaves to the
            site's defaults are missing.
    """

    minutes: int
    nodes: int
    per_node: Mapping[str, float]

    def total(self, resource: str) -> float:
        """Return how much of a resource the job requests on all of its nodes together."""
        return self.nodes * (1 if resource == "node" else self.per_node.get(resource, 0))


@dataclass(frozen=True)
class Limit:
    """One limit on one resource.

    Attributes:
        name: The limit's name in Slurm, such as "MaxWall".
        resource: The resource that is limited, or "time".
        amount: The value of the limit.
        owner: What sets the limit, such as "the QOS short".
    """

    name: str
    resource: str
    amount: float
    owner: str

    @property
    def is_timed(self) -> bool:
        """Whether a job can keep to this limit by asking for less time."""
        return self.name in _TIMED_LIMITS

    def requested_by(self, request: JobRequest) -> float:
        """Return the amount in a job's request that Slurm compares with this limit."""
        if self.resource == "time":
            return request.minutes
        if self.name == "MaxTRESPerNode":
            return request.total(self.resource) / request.nodes
        return request.total(self.resource) * (request.minutes if self.name == "MaxTRESMins" else 1)

    def allows(self, request: JobRequest) -> bool:
        """Return whether a job's request keeps to this limit."""
        if self.name == "MinTRES":
            is_certain = self.resource.startswith(_EXACTLY_ALLOTTED)
            return not is_certain or self.requested_by(request) >= self.amount
        return self.requested_by(request) <= self.amount

    def explain(self, request: JobRequest) -> str:
        """Return a sentence that compares a job's request with this limit."""
        unit = {"time": "minutes", "mem": "MiB of memory"}.get(self.resource, self.resource)
        scope = {"MaxTRESPerNode": " per node", "MaxTRESMins": " × minutes"}.get(self.name, "")
        bound = "needs at least" if self.name == "MinTRES" else "allows"
        return (
            f"It asks for {self.requested_by(request):.10g} {unit}{scope}, and {self.owner} "
            f"{bound} {self.amount:.10g} ({self.name})."
        )


def most_minutes(limits: Iterable[Limit], request: JobRequest) -> float:
    """Return the longest time that some limits allow a job with the resources of a request."""
    one_minute = replace(request, minutes=1)
    uses = [(limit.amount, limit.requested_by(one_minute)) for limit in limits if limit.is_timed]
    return min((amount // use for amount, use in uses if use), default=math.inf)


@dataclass(frozen=True)
class Accounting:
    """What a cluster's accounting says about the present user. Without arguments, it is empty.

    Attributes:
        qos: The row that `sacctmgr` prints for each QOS, by name.
        associations: The rows of the user's associations, by account and partition. The partition
            is "" for an association that covers all partitions.
        default_account: The account of a job that names none.
        partition_qos: The name of the QOS that is attached to each partition that has one.
        allots_memory: Whether Slurm allots memory to jobs. If not, limits on it have no effect.
    """

    qos: Mapping[str, Row] = field(default_factory=dict)
    associations: Mapping[tuple[str, str], Row] = field(default_factory=dict)
    default_account: str = ""
    partition_qos: Mapping[str, str] = field(default_factory=dict)
    allots_memory: bool = False

    @classmethod
    def query(cls, controller: SlurmController, settings: Mapping[str, str]) -> Self:
        """Ask for the user's limits, if the cluster's `settings` say that it enforces limits.

        If `sacctmgr` does not work, the result is empty, as jobs can be submitted without it.
        """
        if not re.search("limits|safe", settings.get("AccountingStorageEnforce", "")):
            return cls()
        try:
            user, cluster = pwd.getpwuid(os.getuid()).pw_name, f"cluster={settings['ClusterName']}"
            qos = _show("qos", ("Name", "Flags", "UsageFactor", "LimitFactor", *_QOS_LIMITS))
            columns = ("Account", "Partition", "DefaultQOS", "QOS", *_ASSOCIATION_LIMITS)
            associations = _show("association", columns, f"user={user}", cluster)
            accounts = _show("user", ("DefaultAccount",), f"name={user}", cluster)
        except (SlurmError, KeyError) as error:
            log.warning("The jobs cannot be checked against your QOS's limits. %s", error)
            return cls()
        partitions = controller.run("scontrol", "--all", "--oneliner", "show", "partition")
        return cls(
            {row["Name"]: row for row in qos},
            {(row["Account"], row["Partition"]): row for row in associations},
            accounts[0]["DefaultAccount"] if accounts else "",
            dict(re.findall(r"PartitionName=(\S+) .* QoS=(?!N/A)(\S+)", partitions)),
            "MEMORY" in settings.get("SelectTypeParameters", "").upper(),
        )

    def limits_for(
        self, partitions: Mapping[str, int | None], qos: str | None, account: str | None
    ) -> list[list[Limit]]:
        """Return the limits of a job in each place where it may run. It needs to fit only one.

        Args:
            partitions: The time limit, or None, of each partition that the job names.
            qos: The job's value of --qos, which may be a list, or None for the default QOS.
            account: The job's value of --account, or None for the default account.

        Returns:
            One list for each partition and QOS, or no list if nothing is known of the cluster.
        """
        names = qos.lower().split(",") if qos else [""]
        account = (account or self.default_account).lower()
        places = product(sorted(partitions), names) if self.qos else ()
        return [self._limits_in(name, partitions[name], qos, account) for name, qos in places]

    def _limits_in(
        self, partition: str, minutes: int | None, qos_name: str, account: str
    ) -> list[Limit]:
        """Combine the limits of a partition, its QOS, a job's QOS and an account as Slurm does."""
        for_all_partitions = self.associations.get((account, ""), {})
        association = self.associations.get((account, partition), for_all_partitions)
        qos = self.qos.get(qos_name or _default_qos(association), {})
        flags = qos.get("Flags", "").split(",")
        # The factors by which the job's QOS has Slurm scale an association's limits and all times.
        limit_factor = float(qos.get("LimitFactor") or 0) or 1
        time_factor = float(qos.get("UsageFactor") or 1) if "UsageFactorSafe" in flags else 1

        rows = [self.qos.get(self.partition_qos.get(partition, ""), {}), qos]
        if "OverPartQOS" in flags:
            rows.reverse()
        sources = [(row, f"the QOS {row.get('Name')}", 1.0) for row in rows]
        sources.append((association, f"your association with the account {account}", limit_factor))
        limits: dict[tuple[str, str], Limit] = {}
        for row, owner, factor in sources:  # the first to set a limit overrides the others
            for name, resource, amount in _read_limits(row):
                if name in _TIMED_LIMITS:
                    amount = amount / time_factor if time_factor else math.inf
                else:
                    amount *= factor
                if resource != "mem" or self.allots_memory:
                    limits.setdefault((name, resource), Limit(name, resource, amount, owner))
        if minutes and "PartitionTimeLimit" not in flags:
            return [
                Limit("MaxTime", "time", minutes, f"the partition {partition}"),
                *limits.values(),
            ]
        return list(limits.values())


def _show(entity: str, columns: tuple[str, ...], *conditions: str) -> list[Row]:
    """Run `sacctmgr show`, and return each row of its output by column name."""
    where = ("where", *conditions) if conditions else ()
    options = ("--noheader", "--parsable2", "show", entity, *where, f"format={','.join(columns)}")
    rows = (line.split("|") for line in run_slurm_command("sacctmgr", *options).splitlines())
    return [dict(zip(columns, row, strict=True)) for row in rows if len(row) == len(columns)]


def _default_qos(association: Row) -> str:
    """Return the name of the QOS that Slurm gives to a job of an association that names none."""
    allowed = association.get("QOS", "")
    return association.get("DefaultQOS") or (
        allowed if allowed and "," not in allowed else "normal"
    )


def _read_limits(row: Row) -> Iterator[tuple[str, str, float]]:
    """Yield the name, resource and amount of each limit in the row of a QOS or an association."""
    if wall := row.get("MaxWall"):
        yield "MaxWall", "time", parse_minutes(wall)
    for name in _QOS_LIMITS:
        for resource, amount in re.findall(r"([^,=]+)=([\d.]+[KMGTP]?)", row.get(name, "")):
            yield name, resource, parse_amount(resource, amount)
