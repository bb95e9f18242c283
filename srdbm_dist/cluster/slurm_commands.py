"""Slurm's own commands. `sacct` is not among them: many clusters have no accounting."""

import os
import re
import shutil
import subprocess
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache

from srdbm_dist.cluster.profile import parse_minutes
from srdbm_dist.errors import SrdbmError, UserError

ENDED_STATES = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"),
    *("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
}


class SlurmError(SrdbmError):
    pass


def require_slurm() -> None:
    if not shutil.which("sbatch") or not shutil.which("srun"):
        raise UserError("Slurm's sbatch is not on the PATH. Use a login node, or --on local.")


def ask(*command: str, stdin: str | None = None) -> str:
    # These variables let users reformat and filter what the commands print.
    environment = {
        k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SINFO_", "SCANCEL_"))
    }
    try:
        result = subprocess.run(
            command, input=stdin, env=environment, capture_output=True, text=True, timeout=120
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise SlurmError(f"{command[0]} failed: {error}") from None
    if result.returncode:
        raise SlurmError(
            f"{command[0]} failed: {' '.join((result.stderr or result.stdout).split())}"
        )
    return result.stdout


@dataclass(frozen=True)
class Queued:
    """A job, or one task of an array."""

    id: str
    state: str
    reason: str
    name: str

    @property
    def is_active(self) -> bool:
        return self.state not in ENDED_STATES


def queue(ids: Iterable[str]) -> list[Queued]:
    """What Slurm still remembers of these jobs, which is nothing a few minutes after they end."""
    wanted = ",".join(ids)
    if not wanted or not shutil.which("squeue"):
        return []
    try:
        lines = ask(
            "squeue", "-h", "--all", "--array", "-t", "all", "-j", wanted, "-o", "%i|%T|%r|%j"
        )
    except SlurmError as error:
        if "Invalid job id" in str(error):
            return []
        raise
    return [Queued(*line.split("|", 3)) for line in lines.splitlines()]


@dataclass(frozen=True)
class Partition:
    minutes: int | None
    cpus: int
    has_gpus: bool


@cache
def _partition_table(conf: str | None) -> str:
    """Empty without Slurm, so that dry runs work. `conf` only keys the cache."""
    try:
        return ask("sinfo", "-h", "-e", "-o", "%P|%l|%c|%G")
    except SlurmError:
        return ""


def describe_partition(name: str | None) -> Partition | None:
    """The named partition or the default one, if Slurm shows it."""
    rows = [line.split("|") for line in _partition_table(os.environ.get("SLURM_CONF")).splitlines()]
    rows = [
        r for r in rows if (r[0].rstrip("*") in name.split(",") if name else r[0].endswith("*"))
    ]
    if not rows:
        return None
    limits = [parse_minutes(row[1]) for row in rows if row[1][0].isdigit()]
    cpus = max(int(row[2].rstrip("+")) for row in rows)
    return Partition(min(limits, default=None), cpus, any("gpu" in row[3] for row in rows))


def first_node_address(node_list: str) -> str:
    """A node's Slurm name need not resolve; its NodeAddr does."""
    name = ask("scontrol", "show", "hostnames", node_list).split()[0]
    found = re.search(r"NodeAddr=(\S+)", ask("scontrol", "show", "node", name))
    return found[1] if found else name
