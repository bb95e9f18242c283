"""`--dry-run`: printing the settings, jobs and batch scripts of a workflow, without starting it."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from srdbm_dist.jobs.workflow import Stage, Workflow

if TYPE_CHECKING:
    from srdbm_dist.jobs.slurm.submission import SlurmSubmitter


def print_workflow(workflow: Workflow, slurm: "SlurmSubmitter | None") -> None:
    """Print what launching a workflow would do. On Slurm, include the batch scripts."""
    if workflow.config:
        print(workflow.config.as_yaml())
    last_job_ids: dict[Path, list[str]] = {}
    for stage in workflow.pending[:1] if workflow.stage_names else workflow.stages:
        if stage.jobs and not workflow.config:
            print(f"# In {stage.out}:")
            if stage.config:
                print(stage.config.as_yaml())
        after = [str(job.slurm_id) for job in stage.after]
        after += [job_id for folder in stage.needs for job_id in last_job_ids.get(folder, [])]
        last_job_ids[stage.out] = _print_jobs(stage, slurm, after)
    if workflow.note:
        print("#", workflow.note)
    for name, stage in zip(workflow.stage_names, workflow.stages, strict=False):
        print("#  ", name if stage.jobs else f"{name} is complete")


def _print_jobs(stage: Stage, slurm: "SlurmSubmitter | None", after: Sequence[str]) -> list[str]:
    """Print a stage's jobs, and return the ids or placeholders that a later stage would await."""
    if stage.announcement:
        print("#", stage.announcement)
    for job in stage.jobs:
        script = slurm.build_script(job) if slurm else None
        print("# Job", (script.job if script else job).describe())
        if script:
            print(script.render(after))
        after = [f"{job.name.upper()}_JOB_ID"]
    return list(after)
