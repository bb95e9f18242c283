"""Generating the text of a job's sbatch script, with the help of submitit.

The shell functions that the script calls are in batch.sh.
"""

import shlex
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from submitit import SlurmExecutor

from srdbm_dist.errors import UserError
from srdbm_dist.jobs.job import Job
from srdbm_dist.jobs.slurm.allocation import Allocation
from srdbm_dist.jobs.slurm.job_env import ExportedEnv
from srdbm_dist.jobs.slurm.options import options_by_name
from srdbm_dist.jobs.slurm.profile import Profile
from srdbm_dist.jobs.slurm.snapshot import snapshot_path

# Slurm signals every process of a task. This prefix makes a wrapper around Python, such as a
# container runtime, ignore the stop signals. If the wrapper died, Python could not save.
_IGNORE_STOP_SIGNALS = ["/bin/sh", "-c", 'trap "" USR2 TERM; exec "$@"', "sh"]


class _ScriptWriter(SlurmExecutor):
    """A submitit executor that only generates batch scripts, and never submits them."""

    @classmethod
    def affinity(cls) -> int:
        """Tell submitit that Slurm is available, so that a dry run works without Slurm."""
        return 1


@dataclass(frozen=True)
class BatchScript:
    """The sbatch script of one job, with everything that is needed to generate its text.

    Attributes:
        job: The job that the script runs.
        profile: The site profile.
        allocation: The resources that the script requests.
        exported_env: The environment variables that the job must receive.
        name: The Slurm job name, which also names the script's files.
    """

    job: Job
    profile: Profile
    allocation: Allocation
    exported_env: ExportedEnv
    name: str

    @property
    def call_file(self) -> Path:
        """The path of the pickle file with the function call that each task of the job runs."""
        return self.job.folder.absolute() / f"{self.name}.pkl"

    def render(self, after: Sequence[str] = (), behind: Sequence[str] = ()) -> str:
        """Return the text of the job's sbatch script, including its dependencies on other jobs.

        Args:
            after: The Slurm ids of the jobs that must succeed first. If this job has
                `outlives_failures`, they need only have ended.
            behind: The Slurm ids of the jobs that must have ended first, in whatever way.

        Raises:
            UserError: If the output path has a character that Slurm cannot take in a log's name.
        """
        job, resources = self.job, self.profile.resources(self.job.kind)
        folder = str(job.folder.absolute())
        if not folder.isprintable() or "%" in folder or "\\" in folder:
            raise UserError(
                f"Slurm cannot write logs under {str(job.out)!r}: the path has a newline, % or "
                "backslash. Choose another --out."
            )
        options = {"requeue": None, **self.allocation.options}
        if job.outlives_failures:
            after, behind = (), [*after, *behind]
        awaited = {"afterok": after, "afterany": behind}
        if conditions := [":".join([kind, *ids]) for kind, ids in awaited.items() if ids]:
            options["dependency"] = ",".join(conditions)
        if after:
            options["kill-on-invalid-dep"] = "yes"
        srun_options = {
            "cpus-per-task": str(self.allocation.cpus),  # not inherited in Slurm 22.05
            "kill-on-bad-exit": "1",
            "wait": "0",
            "distribution": "block",
            # Otherwise srun follows the job's --export, and drops the variables that `setup` set.
            "export": "ALL",
            **options_by_name(resources.srun_options),
        }
        writer = _ScriptWriter(folder)
        writer.update_parameters(
            job_name=self.name,
            time=self.allocation.minutes,
            nodes=job.nodes,
            ntasks_per_node=job.ranks_per_node,
            array_parallelism=resources.array_limit or job.array_size,
            signal_delay_s=min(self.profile.warning_seconds, 30 * self.allocation.minutes),
            stderr_to_stdout=True,
            wckey=None,
            additional_parameters={k: True if v is None else v for k, v in options.items()},
            setup=[*self._opening_lines(), *resources.setup, "", "srdbm_step() {"],
            srun_args=[f"--{k}" if v is None else f"--{k}={v}" for k, v in srun_options.items()],
            teardown=["}", "srdbm_run", ""],
        )
        if job.array_size > 1:
            writer.parameters["map_count"] = job.array_size
        python = resources.python or [sys.executable]
        command = [
            *_IGNORE_STOP_SIGNALS,
            *python,
            "-u",
            str(snapshot_path(job.code_folder)),
            str(self.call_file),
        ]
        return writer._make_submission_file_text(shlex.join(command), "")

    def _opening_lines(self) -> Iterator[str]:
        """Yield the first commands of the script, which load batch.sh and export variables."""
        functions = snapshot_path(self.job.code_folder) / "srdbm_dist" / "jobs/slurm/batch.sh"
        yield f"source {shlex.quote(str(functions))} || exit"
        yield shlex.join(["srdbm_begin", str(self.job.folder.absolute()), self.job.name])
        for name, value in self.exported_env.written.items():
            # The script holds a URI without its password, so prefer the value that Slurm passed on.
            unless_passed = f"[[ -v {name} ]] || " if name in self.exported_env.named else ""
            yield f"{unless_passed}export {name}={shlex.quote(value)}"
        yield "trap 'srdbm_setup_failed $? $LINENO' ERR"
