"""A job's batch script, which submitit writes. batch.sh holds the functions that it calls."""

import shlex
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from submitit import SlurmExecutor

from srdbm_dist.errors import UserError
from srdbm_dist.jobs.job import Job
from srdbm_dist.jobs.slurm.allocation import Allocation
from srdbm_dist.jobs.slurm.job_env import Carried
from srdbm_dist.jobs.slurm.options import by_name
from srdbm_dist.jobs.slurm.profile import Profile
from srdbm_dist.jobs.slurm.snapshot import snapshot_in

# Slurm signals every process of a task. A wrapper must outlive that, or Python cannot save.
_SHIELD = ["/bin/sh", "-c", 'trap "" USR2 TERM; exec "$@"', "sh"]


class _Writer(SlurmExecutor):
    @classmethod
    def affinity(cls) -> int:
        """Lets a dry run build scripts on a machine without Slurm."""
        return 1


@dataclass(frozen=True)
class Script:
    job: Job
    profile: Profile
    allocation: Allocation
    carried: Carried
    name: str

    @property
    def call_file(self) -> Path:
        return self.job.folder.absolute() / f"{self.name}.pkl"

    def text(self, after: Sequence[str] = (), behind: Sequence[str] = ()) -> str:
        """Write the script of a job that waits for others, which are given by their Slurm ids.

        The jobs in `after` must succeed, unless this job outlives failures. Those in `behind`
        need only have ended.
        """
        job, wanted = self.job, self.profile.resources(self.job.kind)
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
        for_srun = {
            "cpus-per-task": str(self.allocation.cpus),  # not inherited in Slurm 22.05
            "kill-on-bad-exit": "1",
            "wait": "0",
            "distribution": "block",
            "export": "ALL",  # or it follows the job's --export, and drops what `setup` has set
            **by_name(wanted.srun_options),
        }
        writer = _Writer(folder)
        writer.update_parameters(
            job_name=self.name,
            time=self.allocation.minutes,
            nodes=job.nodes,
            ntasks_per_node=job.ranks_per_node,
            array_parallelism=wanted.array_limit or job.array_size,
            signal_delay_s=min(self.profile.warning_seconds, 30 * self.allocation.minutes),
            stderr_to_stdout=True,
            wckey=None,
            additional_parameters={k: True if v is None else v for k, v in options.items()},
            setup=[*self._opening(), *wanted.setup, "", "srdbm_step() {"],
            srun_args=[f"--{k}" if v is None else f"--{k}={v}" for k, v in for_srun.items()],
            teardown=["}", "srdbm_run", ""],
        )
        if job.array_size > 1:
            writer.parameters["map_count"] = job.array_size
        python = wanted.python or [sys.executable]
        command = [*_SHIELD, *python, "-u", str(snapshot_in(job.code_folder)), str(self.call_file)]
        return writer._make_submission_file_text(shlex.join(command), "")

    def _opening(self) -> Iterator[str]:
        functions = snapshot_in(self.job.code_folder) / "srdbm_dist" / "jobs/slurm/batch.sh"
        yield f"source {shlex.quote(str(functions))} || exit"
        yield shlex.join(["srdbm_begin", str(self.job.folder.absolute()), self.job.name])
        for name, value in self.carried.written.items():
            unless_passed = f"[[ -v {name} ]] || " * (name in self.carried.named)
            yield f"{unless_passed}export {name}={shlex.quote(value)}"
        yield "trap 'srdbm_setup_failed $? $LINENO' ERR"
