"""The jobs of `srdbm scale`, which run one after another so that none disturbs another's timing."""

from functools import partial
from pathlib import Path

from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.config.unused_keys import unused_training_key_warnings
from srdbm_dist.data.store.contents import Store
from srdbm_dist.experiments.scaling.study import MARKER, POINTS, ScalingPoint, ScalingStudy
from srdbm_dist.jobs.job import FolderProgress, Job, Task
from srdbm_dist.jobs.states import recorded_states
from srdbm_dist.jobs.workflow import Stage
from srdbm_dist.training.checks import check_trainable
from srdbm_dist.training.plugin_checks import check_plugins
from srdbm_dist.utils.files import read_json
from srdbm_dist.utils.system import usable_cores


def plan_scaling_study(study: ScalingStudy) -> Stage:
    """Plan one timing job for each placement that a scaling study lacks, and then its report."""
    study.check()
    if study.is_complete:
        return Stage(study.out)
    store, points = Store.open(study.store), study.points()
    # The same for every point, or fewer ranks would simply get more threads each.
    threads = max(1, usable_cores() // max(point.ranks_per_node for point in points))
    new_job = partial(Job, out=study.out, outlives_failures=True, progress=scaling_progress)
    jobs = []
    for point in points:
        check_trainable(study.config_for(point), point.ranks, store)
        if not study.is_measured(point):
            jobs.append(
                new_job(
                    point.name,
                    "train",
                    call=partial(_run_timing, study, point),
                    threads=threads,
                    nodes=point.nodes,
                    ranks_per_node=point.ranks_per_node,
                )
            )
    jobs.append(new_job("report", "gather", call=partial(_run_report, study)))
    return Stage(
        study.out,
        jobs,
        study.claim,
        study.check,
        config=study.config,
        is_tracked=True,
        backbones=get_method_spec(study.config).backbones(study.config),
        warnings=[*unused_training_key_warnings(study.config), *check_plugins(study.config)],
        required_settings={
            "the command": "scale",
            "the placements": [point.name for point in points],
        },
    )


def scaling_progress(folder: Path) -> FolderProgress:
    """Count how many of a scaling study's placements have been timed."""
    done = len(list((folder / POINTS).glob("*.json")))
    total = read_json(folder / MARKER)["points"]
    return FolderProgress(min(1, done / total), f"{done} of {total} measurements")


def _run_timing(study: ScalingStudy, point: ScalingPoint, task: Task) -> None:
    """Time training steps for one point of a scaling study, as one of its ranks."""
    from srdbm_dist.experiments.scaling.throughput import measure_point  # imports torch

    study.check()  # the store may have changed while this job was queued
    measure_point(study, point)


def _run_report(study: ScalingStudy, task: Task) -> None:
    """Write the scaling study's report, with the cause of each timing job that failed."""
    from srdbm_dist.experiments.scaling.report import write_scaling_report  # imports matplotlib

    study.check()
    causes = {job.name: job.detail or job.state for job in recorded_states(study.out)}
    write_scaling_report(study, causes, task.tags)
