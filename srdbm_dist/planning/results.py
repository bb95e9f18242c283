"""The figures of a plan, and their description as tables."""

from dataclasses import dataclass
from typing import Literal

# A counted figure follows exactly from the settings and the store. A measured one was measured
# with these settings on this placement. Every other figure is estimated.
Basis = Literal["counted", "measured", "estimated"]


@dataclass(frozen=True)
class PlacementPlan:
    """What a training needs on one number of nodes and ranks.

    Attributes:
        nodes: The number of nodes.
        ranks_per_node: The number of training processes on each node.
        micro_batch: The most samples that a rank processes at once.
        steps: The number of optimiser steps.
        step_seconds: The time of one step.
        memory_gb: The peak memory of a rank: allocated on its GPU, or resident on a CPU.
        hours: The time of all steps, the validations and the calibration.
        gpu_hours: `hours` times the number of ranks.
        jobs: The number of jobs under the site profile's time limit, or None if it sets none.
        basis: For `steps`, `memory_gb` and `hours`: "counted", "measured" or "estimated".
    """

    nodes: int
    ranks_per_node: int
    micro_batch: int
    steps: int
    step_seconds: float
    memory_gb: float
    hours: float
    gpu_hours: float
    jobs: int | None
    basis: dict[str, Basis]


@dataclass(frozen=True)
class RunPlan(PlacementPlan):
    """What a training and its evaluation need, on the requested placement and on others.

    The attributes of `PlacementPlan` describe the requested placement, and `basis` also covers the
    figures below. A GB is 10⁹ bytes.

    Attributes:
        device: The name of a rank's GPU, or its number of CPU threads.
        is_gpu: Whether the ranks compute on GPUs.
        subjects: The number of subjects in each split.
        parameters: The number of parameters of the trained model.
        gflop_per_step: The floating-point operations of one step over all ranks, in billions.
        evaluation_hours: The time to score the split `eval.split`.
        evaluation_tasks: The number of parallel tasks that this time is for.
        store_gb: The size of the store.
        run_gb: The size of the finished run, with the most checkpoints that it may keep.
        evaluation_gb: The size of the evaluation.
        placements: The requested placement and some others, from fewest ranks to most.
        notes: Sentences on where the figures come from.
    """

    device: str
    is_gpu: bool
    subjects: dict[str, int]
    parameters: int
    gflop_per_step: float
    evaluation_hours: float
    evaluation_tasks: int
    store_gb: float
    run_gb: float
    evaluation_gb: float
    placements: list[PlacementPlan]
    notes: list[str]


def describe_plan(plan: RunPlan) -> list[list[tuple[str, ...]]]:
    """Return a plan as two tables of text: the requested placement, and all placements."""
    unit = "GPU" if plan.is_gpu else "rank"
    tasks = f"{plan.evaluation_tasks} {'task' if plan.evaluation_tasks == 1 else 'tasks'}"
    figures = {
        "subjects": ("Subjects", ", ".join(f"{n} {split}" for split, n in plan.subjects.items())),
        "steps": ("Steps", f"{plan.steps:,}"),
        "parameters": ("Parameters", f"{plan.parameters:,}"),
        "gflop_per_step": ("GFLOP per step", f"{plan.gflop_per_step:,.2f}"),
        "memory_gb": (f"Memory per {unit}", _format_size(plan.memory_gb)),
        "hours": (
            "Training",
            f"{_format_time(plan.hours)} on {plan.nodes} × {plan.ranks_per_node}",
        ),
        "evaluation_hours": ("Evaluation", f"{_format_time(plan.evaluation_hours)} in {tasks}"),
        "store_gb": ("Disk for the store", _format_size(plan.store_gb)),
        "run_gb": ("Disk for the run", _format_size(plan.run_gb)),
        "evaluation_gb": ("Disk for the evaluation", _format_size(plan.evaluation_gb)),
    }
    hours = "GPU-hours" if plan.is_gpu else "Rank-hours"
    placements = [(f"Nodes × {unit}s", "Steps", "Micro-batch", "Memory", "Time", hours, "Jobs")]
    placements += [
        (
            f"{each.nodes} × {each.ranks_per_node}",
            f"{each.steps:,}",
            str(each.micro_batch),
            f"{_format_size(each.memory_gb)} {each.basis['memory_gb']}",
            f"{_format_time(each.hours)} {each.basis['hours']}",
            f"{each.gpu_hours:,.2f}",
            str(each.jobs),
        )
        for each in plan.placements
    ]
    return [
        [(*cells, plan.basis[key]) for key, cells in figures.items()],
        [row if plan.jobs else row[:-1] for row in placements],
    ]


def _format_size(gigabytes: float) -> str:
    """Return a size in GB, or in MB if it is below 1 GB."""
    return f"{gigabytes:,.1f} GB" if gigabytes >= 1 else f"{1000 * gigabytes:.3g} MB"


def _format_time(hours: float) -> str:
    """Return a time in hours, minutes or seconds, whichever suits its length."""
    if hours >= 1:
        return f"{hours:,.1f} h"
    return f"{60 * hours:.1f} min" if hours >= 1 / 60 else f"{3600 * hours:.0f} s"
