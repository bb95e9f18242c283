"""A scaling study as jobs. They run one after another, so that none disturbs another's timing."""

from functools import partial

from srdbm_dist.config.method_specs import describe
from srdbm_dist.config.unused_keys import idle_in_training
from srdbm_dist.data.store.contents import Store
from srdbm_dist.experiments import calls
from srdbm_dist.experiments.scaling.study import Study
from srdbm_dist.jobs.job import Job
from srdbm_dist.jobs.workflow import Stage
from srdbm_dist.training.checks import check_trainable
from srdbm_dist.utils.system import usable_cores


def scaling_stage(study: Study) -> Stage:
    study.check()
    if study.is_complete:
        return Stage(study.out)
    store, points = Store.open(study.store), study.points()
    # The same for every point, or fewer ranks would simply get more threads each.
    threads = max(1, usable_cores() // max(point.ranks_per_node for point in points))
    jobs = []
    for point in points:
        check_trainable(study.config_for(point), point.ranks, store)
        if not study.is_measured(point):
            call = partial(calls.measure_point, study, point)
            jobs.append(
                Job(
                    point.name,
                    "train",
                    study.out,
                    call,
                    threads=threads,
                    nodes=point.nodes,
                    ranks_per_node=point.ranks_per_node,
                    outlives_failures=True,
                )
            )
    report = partial(calls.report_scaling, study)
    jobs.append(Job("report", "gather", study.out, report, outlives_failures=True))
    backbones, idle = describe(study.config).backbones(study.config), idle_in_training(study.config)
    demands = {"the command": "scale", "the placements": [point.name for point in points]}
    return Stage(
        study.out, jobs, study.claim, backbones, is_tracked=True, warnings=idle, demands=demands
    )
