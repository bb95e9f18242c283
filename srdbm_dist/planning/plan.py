"""The entry point of planning, which finds out the hardware's speed and assembles the plan."""

import math
from dataclasses import replace
from pathlib import Path

import psutil
import torch

from srdbm_dist.config import Config, load_config
from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import UserError
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.metrics.lpips_weights import ensure_weights, have_weights
from srdbm_dist.models.runtime.devices import choose_device
from srdbm_dist.models.runtime.precision import choose_dtype
from srdbm_dist.planning.cohort import PlannedCohort
from srdbm_dist.planning.estimator import Estimator
from srdbm_dist.planning.local_speed import measure_here
from srdbm_dist.planning.prediction_work import PredictionWork
from srdbm_dist.planning.results import Basis, RunPlan
from srdbm_dist.planning.scoring_cost import measure_scoring, measure_start_seconds
from srdbm_dist.planning.speeds import SpeedSource, fit_to_model, read_measurements
from srdbm_dist.planning.workload import trace_workload
from srdbm_dist.training.checks import check_trainable, small_batch_warnings, training_warnings
from srdbm_dist.training.engine.micro_batch import HEADROOM, memory_advice
from srdbm_dist.training.plugin_checks import check_plugins
from srdbm_dist.utils.console import warn
from srdbm_dist.utils.system import usable_cores

MAX_LISTED_RANKS = 64


def plan_run(
    store: Path | str,
    config: Config | None = None,
    *,
    subjects: int | None = None,
    nodes: int = 1,
    ranks_per_node: int | None = None,
    on: Path | str = "local",
    measured: Path | str | None = None,
    gpu_tflops: float | None = None,
    gpu_memory: float | None = None,
    link_gbps: float | None = None,
) -> RunPlan:
    """Predict the time, memory and disk that a training and its evaluation will need.

    Without `measured` or `gpu_tflops`, a few steps are timed on this machine. With several ranks
    per node that starts processes, so a script needs an `if __name__ == "__main__"` guard. No file
    is left behind, except that missing weights of a perceptual loss are downloaded to their cache.

    Args:
        store: The prepared data set, as written by `prepare_store`.
        config: The settings, from `load_config`. The default is the `fast` preset.
        subjects: The number of subjects to plan for over all splits, with scans like the store's.
            The default is the store's own subjects.
        nodes: The number of nodes.
        ranks_per_node: The number of training processes on each node. The default is the site
            profile's GPUs per node, or 1.
        on: "local", "slurm" or the path of a site profile, which gives the GPUs and time limit.
        measured: The folder of `srdbm scale` or `srdbm doctor` from which to take the speed.
        gpu_tflops: The TFLOP/s that one GPU achieves in training, in place of a measurement.
        gpu_memory: The memory of one GPU in GB, which limits `train.micro_batch=auto`.
        link_gbps: The network's speed in Gbit/s. The default is that of `measured`, or 100.

    Returns:
        The figures, such as `steps`, `parameters`, `memory_gb`, `hours` and `store_gb`. Its `basis`
            says of each whether it is counted, measured or estimated.

    Raises:
        UserError: If `train_model` would refuse the store or the settings, if `measured` cannot be
            read, or if the plan is for GPUs whose speed is neither given nor measurable here.

    Example:
        Plan the paper's model for 142 subjects on eight GPUs::

            config = load_config("paper-brain")
            plan = plan_run("store", config, subjects=142, nodes=2, ranks_per_node=4, gpu_tflops=60)
            print(plan.hours, plan.memory_gb)
    """
    _check_options(nodes, ranks_per_node, measured, gpu_tflops, gpu_memory, link_gbps)
    process_bytes = psutil.Process().memory_info().rss
    # Unlike training, a plan for several nodes needs no cluster.
    placement = replace(Placement.parse(str(on), 1, ranks_per_node), nodes=nodes)
    opened = Store.open(Path(store).absolute())
    config = opened.apply_data_settings(config or load_config())
    if gpu_memory and not config.train.memory_gb:
        config = config.changed("train", memory_gb=gpu_memory)
    ranks = nodes * placement.ranks_per_node
    check_trainable(config, ranks, opened.in_fold(config.own_fold))
    cohort = PlannedCohort.of(opened, config.own_fold, subjects)
    warn(training_warnings(config, cohort.store if cohort.is_stored else None, None))
    given, timed_settings = read_measurements(Path(measured)) if measured else (None, {})
    device = choose_device("cpu" if config.train.device == "cpu" else "auto", "train.device")
    is_gpu = _plans_for_gpus(config, placement, device, given, bool(gpu_tflops or gpu_memory))
    if is_gpu and device.type != "cuda" and not (given or gpu_tflops):
        raise _unknown_speed_error()

    for backbone in get_method_spec(config).backbones(config):
        ensure_weights(backbone)
    warn(check_plugins(config))
    is_mixed_on_gpu = is_gpu and config.train.precision == "auto"
    dtype = torch.bfloat16 if is_mixed_on_gpu else choose_dtype(config.train.precision, device)
    work = trace_workload(cohort.store, config, dtype)
    prediction = PredictionWork.of_typical_scan(
        cohort.store, cohort.examples(config.eval.split), config
    )

    trial, speeds = None, given and fit_to_model(given, timed_settings, config, work)
    if gpu_tflops:
        stated, seconds = (
            f"the stated {gpu_tflops:g} TFLOP/s",
            work.sample_flops / gpu_tflops / 1e12,
        )
        speeds = SpeedSource.from_rate(stated, "such a GPU", seconds, is_gpu=True)
    elif not (speeds and speeds.timings):
        if is_gpu != (device.type == "cuda"):
            raise _unknown_speed_error()
        speeds, trial = measure_here(cohort.store, config, placement, device, work, prediction)
    speeds = replace(
        speeds,
        link_gbps=link_gbps or (given and given.link_gbps) or None,
        rank_bytes=1e9 * gpu_memory if gpu_memory else (given or speeds).rank_bytes,
    )
    scoring = (
        trial.scoring if trial else measure_scoring(cohort.store, prediction.scan, config, device)
    )
    estimator = Estimator(
        config, cohort, work, prediction, speeds, scoring, trial, process_bytes, placement.profile
    )
    plan = _assemble(estimator, placement, has_gpu_scorer=is_gpu and device.type != "cuda")
    warn(_plan_warnings(plan, estimator, placement))
    return plan


def _check_options(
    nodes: int,
    ranks_per_node: int | None,
    measured: Path | str | None,
    gpu_tflops: float | None,
    gpu_memory: float | None,
    link_gbps: float | None,
) -> None:
    """Refuse numbers that are out of range, and two sources of the speed."""
    numbers = {
        "--nodes": nodes,
        "--ranks-per-node": ranks_per_node,
        "--gpu-tflops": gpu_tflops,
        "--gpu-memory": gpu_memory,
        "--link-gbps": link_gbps,
    }
    for option, number in numbers.items():
        if number is not None and not 1e-6 <= number <= 1e6:
            raise UserError(f"{option} {number} is out of range. Give a number from 1e-6 to 1e6.")
    if measured and gpu_tflops:
        raise UserError("--measured and --gpu-tflops both give the speed. Leave one out.")


def _plans_for_gpus(
    config: Config,
    placement: Placement,
    device: torch.device,
    given: SpeedSource | None,
    describes_gpu: bool,
) -> bool:
    """Return whether the training will run on GPUs, and refuse options that disagree about it."""
    profile_gpus = placement.profile.resources("train").gpus if placement.profile else None
    for_gpus = {
        "--gpu-tflops or --gpu-memory": describes_gpu,
        "train.device=cuda": config.train.device == "cuda",
        "the site profile": bool(profile_gpus) and config.train.device != "cpu",
        "--measured": bool(given and given.is_gpu),
    }
    for_cpus = {
        "train.device=cpu": config.train.device == "cpu",
        "the site profile": profile_gpus == 0,
        "--measured": bool(given and not given.is_gpu),
    }
    gpu, cpu = (next((k for k, is_set in o.items() if is_set), None) for o in (for_gpus, for_cpus))
    if gpu and cpu:
        raise UserError(f"The plan is for GPUs by {gpu}, and for CPUs by {cpu}. Change one.")
    return bool(gpu) or (not cpu and device.type == "cuda")


def _unknown_speed_error() -> UserError:
    """Return the error for a plan whose kind of device cannot be timed on this machine."""
    return UserError(
        "This machine cannot time the devices that the plan is for. Give --measured with the "
        "folder of `srdbm doctor` or `srdbm scale` for this model, or state a GPU's speed with "
        "--gpu-tflops. For CPUs, set train.device=cpu."
    )


def _list_placements(estimator: Estimator, placement: Placement) -> list[tuple[int, int]]:
    """List the (nodes, ranks per node) to show: the requested, the timed, and doublings."""
    speeds, per_node = estimator.speeds, placement.ranks_per_node
    doublings = [2**power for power in range(MAX_LISTED_RANKS.bit_length())]
    shapes = {(n, per_node) for n in doublings if n * per_node <= MAX_LISTED_RANKS}
    if speeds.is_gpu:  # on a CPU, fewer ranks would each get more threads
        shapes |= {(1, count) for count in doublings if count < per_node}
    if speeds.is_exact and not estimator.trial:
        shapes |= {(timing.nodes, timing.ranks_per_node) for timing in speeds.timings}
    shapes.add((placement.nodes, per_node))
    possible = (s for s in shapes if math.prod(s) <= estimator.config.train.global_batch)
    return sorted(possible, key=lambda shape: (math.prod(shape), shape))


def _assemble(estimator: Estimator, placement: Placement, *, has_gpu_scorer: bool) -> RunPlan:
    """Work out all figures of a plan."""
    config, cohort, speeds = estimator.config, estimator.cohort, estimator.speeds
    requested = estimator.plan_placement(placement.nodes, placement.ranks_per_node)
    scans = cohort.scans(config.eval.split)
    tasks = placement.array_size("evaluate", scans, None)
    if has_gpu_scorer and not placement.profile:  # this machine's cores say nothing of those GPUs
        tasks = max(1, min(scans, placement.nodes * placement.ranks_per_node))
    scan_seconds = estimator.scan_seconds(has_gpu_scorer=has_gpu_scorer)
    if not speeds.is_gpu and not placement.profile:
        # Evaluation's tasks divide the cores among them, and may get fewer than a rank does.
        count = speeds.timings[0].device.partition(" ")[0]
        threads = int(count) if count.isdecimal() else 1
        scan_seconds *= max(1, threads * tasks / max(tasks, usable_cores()))
    evaluation_seconds = math.ceil(scans / tasks) * scan_seconds
    if scans:  # one job scores the scans, and a second writes the report
        evaluation_seconds += measure_start_seconds(imports_mlflow=False)
        evaluation_seconds += measure_start_seconds(imports_mlflow=config.tracking.enabled)
    basis: dict[str, Basis] = {
        "subjects": "counted" if cohort.is_stored else "estimated",
        "parameters": "counted",
        "gflop_per_step": "counted",
        "evaluation_hours": "estimated",
        "store_gb": "measured" if cohort.is_stored else "estimated",
        "run_gb": "estimated",
        "evaluation_gb": "estimated",
    }
    device = speeds.nearest(placement.nodes, placement.ranks_per_node, config.train).device
    notes = [f"The speed is from {speeds.description}. A rank's device: {device}."]
    if speeds.is_gpu:
        notes.append("Memory is that of the tensors. Leave a fifth more, and 1 GB for CUDA itself.")
    if not (speeds.rank_bytes or config.train.memory_gb or speeds.is_exact):
        notes.append("The memory of the devices is not known, so it limits no micro-batch.")
    if not have_weights():
        notes.append("The evaluation's time leaves out LPIPS, whose weights are not here yet.")
    return RunPlan(
        **vars(replace(requested, basis=requested.basis | basis)),
        device=device,
        is_gpu=speeds.is_gpu,
        subjects={str(split): count for split, count in cohort.subjects.items()},
        parameters=estimator.work.parameters,
        gflop_per_step=estimator.work.sample_flops * config.train.global_batch / 1e9,
        evaluation_hours=evaluation_seconds / 3600,
        evaluation_tasks=tasks,
        store_gb=cohort.store_bytes / 1e9,
        run_gb=estimator.run_bytes(requested) / 1e9,
        evaluation_gb=estimator.evaluation_bytes() / 1e9,
        placements=[estimator.plan_placement(*s) for s in _list_placements(estimator, placement)],
        notes=notes,
    )


def _plan_warnings(plan: RunPlan, estimator: Estimator, placement: Placement) -> list[str]:
    """Return warnings of a training that will not fit, and of figures that may mislead."""
    config, available = estimator.config, estimator.speeds.rank_bytes
    warnings = small_batch_warnings(config, plan.nodes * plan.ranks_per_node * plan.is_gpu)
    needed = plan.memory_gb * (HEADROOM if plan.is_gpu else 1)
    if available and needed > available / 1e9:
        warnings.append(
            f"A rank needs about {needed:.1f} GB, and has {available / 1e9:.1f} GB. "
            + memory_advice(config.train, plan.micro_batch)
        )
    if not plan.is_gpu and placement.profile and placement.gpus and config.train.device != "cpu":
        warnings.append(
            "The site profile does not set `gpus`, so this plan is for CPUs. For GPUs, give "
            "--measured or --gpu-tflops."
        )
    is_local = not placement.profile and plan.nodes == 1
    if is_local and not plan.is_gpu and plan.ranks_per_node > max(2, usable_cores()):
        warnings.append(
            f"--ranks-per-node {plan.ranks_per_node} is more than the {usable_cores()} cores here. "
            "The plan is for a machine with a core for each rank."
        )
    if not estimator.cohort.scans(config.eval.split):
        warnings.append(f"There is nothing to evaluate in eval.split={config.eval.split}.")
    return warnings
