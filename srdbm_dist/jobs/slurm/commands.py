"""Slurm's own commands. `sacct` is not among them: many clusters have no accounting."""

import os
import re
import shutil
import subprocess
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from srdbm_dist.errors import SrdbmError, UserError
from srdbm_dist.utils.console import log

ENDED_STATES = {
    *("BOOT_FAIL", "CANCELLED", "COMPLETED", "DEADLINE", "FAILED"),
    *("NODE_FAIL", "OUT_OF_MEMORY", "PREEMPTED", "TIMEOUT"),
}
# What the commands say of a controller that is busy or away. batch.sh has the same list.
NO_ANSWER = (
    "timed out|Unable to contact|Zero Bytes|Connection re|temporarily un|"
    "Communication connection|Transport endpoint|standby mode"
)
RETRY_SECONDS = 2
# These let users reformat, filter and redirect what the commands do.
_PREFERENCES = ("SQUEUE_", "SINFO_", "SCANCEL_", "SCONTROL_", "SLURM_CLUSTERS")


class SlurmError(SrdbmError):
    pass


class Unanswered(SlurmError):
    """The controller may have carried the request out, or may yet."""


def require_slurm() -> None:
    for name in ("sbatch", "squeue", "sinfo", "scontrol", "scancel"):
        if not shutil.which(name):
            raise UserError(f"Slurm's {name} is not on the PATH. Use a login node, or --on local.")


def ask(*command: str, stdin: str | None = None, variables: Mapping[str, str] | None = None) -> str:
    given = os.environ if variables is None else variables
    environment = {k: v for k, v in given.items() if not k.startswith(_PREFERENCES)}
    try:
        result = subprocess.run(
            command, input=stdin, env=environment, capture_output=True, text=True, timeout=180
        )
    except FileNotFoundError:
        raise SlurmError(f"{command[0]} is not on the PATH.") from None
    except subprocess.TimeoutExpired:
        raise Unanswered(f"{command[0]} timed out.") from None
    except OSError as error:
        raise SlurmError(f"{command[0]} failed: {error}") from None
    said = " ".join((result.stderr or result.stdout).split())
    # scancel can report a lost request and still exit with 0.
    is_lost = re.search(NO_ANSWER, said) and (result.returncode or command[0] == "scancel")
    if is_lost or result.returncode:
        raise (Unanswered if is_lost else SlurmError)(f"{command[0]} failed: {said}")
    return result.stdout


@dataclass(frozen=True)
class Queued:
    """A job, or one task of an array. `id` is the whole array's."""

    id: str
    state: str
    reason: str
    name: str

    @property
    def is_active(self) -> bool:
        return self.state not in ENDED_STATES

    @property
    def is_ending(self) -> bool:
        return self.state == "COMPLETING" or self.reason == "DependencyNeverSatisfied"


@dataclass(frozen=True)
class Controller:
    """`cluster` is None for this machine's own. Requests are repeated for `patience` seconds."""

    cluster: str | None = None
    patience: float = 0

    def ask(
        self,
        program: str,
        *words: str,
        stdin: str | None = None,
        variables: Mapping[str, str] | None = None,
    ) -> str:
        """Only for requests that do no harm when they arrive twice."""
        where = [f"--clusters={self.cluster}"] if self.cluster else []
        deadline, has_said = time.monotonic() + self.patience, False
        while True:
            try:
                return ask(program, *where, *words, stdin=stdin, variables=variables)
            except Unanswered as error:
                if time.monotonic() + RETRY_SECONDS >= deadline:
                    raise
                if not has_said:
                    log.info("Slurm does not answer; trying for %g s. %s", self.patience, error)
                has_said = True
                time.sleep(RETRY_SECONDS)

    def table(self, program: str, columns: str, *words: str) -> list[list[str]]:
        lines = self.ask(program, "--noheader", "--all", f"--format={columns}", *words).splitlines()
        return [line.split("|", columns.count("|")) for line in lines if "|" in line]

    def queue(self, names: Iterable[str]) -> list[Queued]:
        """What Slurm still remembers of these jobs, which is nothing a few minutes after they end.

        Names are known before a job is submitted, and unlike ids they never come round again.
        """
        wanted = f"--name={','.join(names)}"
        return [Queued(*row) for row in self.table("squeue", "%F|%T|%r|%j", "-t", "all", wanted)]

    def settings(self) -> dict[str, str]:
        return dict(re.findall(r"(?m)^(\w+) *= (.*)$", self.ask("scontrol", "show", "config")))
