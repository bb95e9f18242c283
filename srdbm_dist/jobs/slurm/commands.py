"""Running Slurm's command-line programs, and retrying when the controller does not answer.

`sacct` is never used, because many clusters have no accounting.
"""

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
# What Slurm's commands print when the controller is busy or down. batch.sh has the same pattern.
NO_ANSWER = (
    "timed out|Unable to contact|Zero Bytes|Connection re|temporarily un|"
    "Communication connection|Transport endpoint|standby mode"
)
RETRY_SECONDS = 2
_LIMIT_ON_ONE_JOB = re.compile(r"(QOS|Assoc)(Max\w*Per(Job|Node)|Min)|PartitionTimeLimit")
# Variables with these prefixes would reformat or filter a command's output, or redirect it to
# another cluster.
_IGNORED_VARIABLE_PREFIXES = ("SQUEUE_", "SINFO_", "SCANCEL_", "SCONTROL_", "SLURM_CLUSTERS")


class SlurmError(SrdbmError):
    """The error raised when a Slurm command fails, or Slurm cannot say what state a job is in."""


class SlurmNoAnswerError(SlurmError):
    """The error raised when the Slurm controller does not answer a request.

    The controller may have carried the request out all the same, or may still do so.
    """


def require_slurm() -> None:
    """Raise a `UserError` unless all the Slurm commands that srdbm needs are on the PATH."""
    for name in ("sbatch", "squeue", "sinfo", "scontrol", "scancel"):
        if not shutil.which(name):
            raise UserError(f"Slurm's {name} is not on the PATH. Use a login node, or --on local.")


def run_slurm_command(
    *command: str, stdin: str | None = None, variables: Mapping[str, str] | None = None
) -> str:
    """Run a Slurm command once, without retrying, and return its standard output.

    Args:
        *command: The program and its arguments.
        stdin: The text to send to the command's standard input.
        variables: The command's environment, by default that of this process. Variables that
            would change the output or the cluster, such as `SQUEUE_*`, are left out.

    Raises:
        SlurmNoAnswerError: If the controller did not answer, or the command took over 180 seconds.
        SlurmError: If the command is missing, or failed for another reason.
    """
    base = os.environ if variables is None else variables
    environment = {k: v for k, v in base.items() if not k.startswith(_IGNORED_VARIABLE_PREFIXES)}
    try:
        result = subprocess.run(
            command, input=stdin, env=environment, capture_output=True, text=True, timeout=180
        )
    except FileNotFoundError:
        raise SlurmError(f"{command[0]} is not on the PATH.") from None
    except subprocess.TimeoutExpired:
        raise SlurmNoAnswerError(f"{command[0]} timed out.") from None
    except OSError as error:
        raise SlurmError(f"{command[0]} failed: {error}") from None
    message = " ".join((result.stderr or result.stdout).split())
    # scancel can report a lost request and still exit with 0.
    is_lost = re.search(NO_ANSWER, message) and (result.returncode or command[0] == "scancel")
    if is_lost or result.returncode:
        raise (SlurmNoAnswerError if is_lost else SlurmError)(f"{command[0]} failed: {message}")
    return result.stdout


@dataclass(frozen=True)
class QueueEntry:
    """One line of `squeue` output, which describes a job or a task of a job array.

    Attributes:
        id: The Slurm job id. For a task of an array, it is the id of the whole array.
        state: Slurm's name for the state, such as "PENDING".
        reason: Slurm's reason for the state, such as "Dependency".
        name: The Slurm job name.
    """

    id: str
    state: str
    reason: str
    name: str

    @property
    def is_active(self) -> bool:
        """Whether the Slurm job has yet to reach a final state, such as COMPLETED or FAILED."""
        return self.state not in ENDED_STATES

    @property
    def waits_for_ever(self) -> bool:
        """Whether the job breaks a limit on single jobs, so that waiting will not start it."""
        return bool(_LIMIT_ON_ONE_JOB.match(self.reason))

    @property
    def is_ending(self) -> bool:
        """Whether the Slurm job is about to end: it is completing, or its dependency has failed."""
        return self.state == "COMPLETING" or self.reason == "DependencyNeverSatisfied"


@dataclass(frozen=True)
class SlurmController:
    """A client for one cluster's Slurm controller, which repeats requests that get no answer.

    Attributes:
        cluster: The cluster's name, or None for the cluster to which this machine belongs.
        patience: For how many seconds an unanswered request is repeated.
    """

    cluster: str | None = None
    patience: float = 0

    def run(
        self,
        program: str,
        *arguments: str,
        stdin: str | None = None,
        variables: Mapping[str, str] | None = None,
    ) -> str:
        """Run a Slurm command on this cluster, retrying if unanswered, and return its output.

        Use this method only for requests that do no harm when they arrive twice.

        Args:
            program: The Slurm command, such as "squeue".
            *arguments: The command's arguments.
            stdin: The text to send to the command's standard input.
            variables: The command's environment, by default that of this process.

        Raises:
            SlurmNoAnswerError: If there is still no answer after `patience` seconds.
            SlurmError: If the command failed for another reason.
        """
        cluster_option = [f"--clusters={self.cluster}"] if self.cluster else []
        deadline, has_logged = time.monotonic() + self.patience, False
        while True:
            try:
                return run_slurm_command(
                    program, *cluster_option, *arguments, stdin=stdin, variables=variables
                )
            except SlurmNoAnswerError as error:
                if time.monotonic() + RETRY_SECONDS >= deadline:
                    raise
                if not has_logged:
                    log.info("Slurm does not answer; trying for %g s. %s", self.patience, error)
                has_logged = True
                time.sleep(RETRY_SECONDS)

    def table(self, program: str, columns: str, *arguments: str) -> list[list[str]]:
        """Run `squeue` or `sinfo`, and return the output as rows of column values.

        Args:
            program: "squeue" or "sinfo".
            columns: The value of `--format`, with "|" between the columns.
            *arguments: Further arguments of the command.
        """
        lines = self.run(
            program, "--noheader", "--all", f"--format={columns}", *arguments
        ).splitlines()
        return [line.split("|", columns.count("|")) for line in lines if "|" in line]

    def queue(self, names: Iterable[str]) -> list[QueueEntry]:
        """Return the `squeue` entries of the jobs with the given names, whatever their state.

        Slurm forgets a job a few minutes after it ends. Jobs are looked up by name because a name
        is known before the job is submitted and, unlike an id, is never reused.
        """
        name_option = f"--name={','.join(names)}"
        return [
            QueueEntry(*row)
            for row in self.table("squeue", "%F|%T|%r|%j", "-t", "all", name_option)
        ]

    def settings(self) -> dict[str, str]:
        """Return the cluster's Slurm configuration, as `scontrol show config` lists it."""
        return dict(re.findall(r"(?m)^(\w+) *= (.*)$", self.run("scontrol", "show", "config")))
