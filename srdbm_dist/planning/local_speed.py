"""Finding this machine's training speed in a few seconds, however large the network is."""

import math
import time
from collections.abc import Callable
from dataclasses import replace

import torch
from torch import nn

from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import Store
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.models.runtime.devices import describe_device
from srdbm_dist.models.runtime.memory import free_memory
from srdbm_dist.models.runtime.precision import MixedPrecision, choose_dtype
from srdbm_dist.planning import memory
from srdbm_dist.planning.prediction_work import PredictionWork
from srdbm_dist.planning.speeds import SpeedSource, TimedPlacement
from srdbm_dist.planning.trial import TrialMeasurements, run_trial
from srdbm_dist.planning.workload import Workload
from srdbm_dist.utils.console import log
from srdbm_dist.utils.system import usable_cores

MAX_STEP_SECONDS = 4  # a step that is expected to take longer is not tried
MAX_TRIAL_RANKS = 8


def measure_here(
    store: Store,
    config: Config,
    placement: Placement,
    device: torch.device,
    work: Workload,
    prediction: PredictionWork,
) -> tuple[SpeedSource, TrialMeasurements | None]:
    """Time one node's share of a step here, or only basic operations if the step is too large."""
    train, is_gpu = config.train, device.type == "cuda"
    # Two ranks on one core are still tried, as training would run them.
    most_ranks = torch.cuda.device_count() if is_gpu else max(2, usable_cores())
    ranks = min(placement.ranks_per_node, most_ranks, MAX_TRIAL_RANKS)
    share = math.ceil(train.global_batch / (placement.nodes * placement.ranks_per_node))
    batch = min(train.global_batch, share * ranks)
    flop_rate, byte_rate = _time_basic_operations(device, choose_dtype(train.precision, device))
    sample_seconds = work.sample_flops / flop_rate + work.sample_traffic / byte_rate
    if not is_gpu:  # all of this process's threads were timed, and the ranks share the cores
        sample_seconds *= max(1, ranks * torch.get_num_threads() / usable_cores())

    free = free_memory(device, ranks)
    budget = 1e9 * train.memory_gb if train.memory_gb else free
    samples = memory.samples_at_once(
        work, train, train.global_batch // share, budget, is_gpu=is_gpu
    )
    needed = memory.step_bytes(work, train, ranks, samples)
    # Other people may be using the host's memory.
    fits = needed <= free if is_gpu else needed + 2 * memory.checkpoint_bytes(work) <= free / 2
    if not fits or share * sample_seconds > MAX_STEP_SECONDS:
        description = "a convolution on this machine, as a whole step is too large to try"
        source = SpeedSource.from_rate(
            description, describe_device(device), sample_seconds, is_gpu=is_gpu
        )
        return replace(source, rank_bytes=free), None

    log.info("Timing a few steps on this machine.")
    timed = config.changed("train", global_batch=batch, compile=False, stage_dir=None)
    trial = run_trial(store, timed, ranks, prediction)
    timing = TimedPlacement(
        engine=train.engine,
        nodes=1,
        ranks_per_node=ranks,
        global_batch=batch,
        step_seconds=trial.step_seconds,
        micro_batch=trial.micro_batch,
        peak_memory_mb=trial.step_bytes / 2**20,
        device=trial.device,
    )
    description = f"{trial.steps} steps on this machine" + (
        ", not compiled" if train.compile else ""
    )
    # A cluster's nodes may be unlike this machine.
    is_exact = not (train.compile or placement.profile)
    return SpeedSource(description, [timing], is_exact, is_gpu, rank_bytes=free), trial


def _time_basic_operations(device: torch.device, dtype: torch.dtype) -> tuple[float, float]:
    """Time a convolution and an addition, from which the time of a large step can be estimated.

    Returns:
        The floating-point operations per second of a convolution's forward and backward pass, and
            the bytes per second that an addition writes.
    """
    width, side = (256, 256) if device.type == "cuda" else (64, 64)
    with torch.random.fork_rng(devices=[]):
        layer = MixedPrecision(nn.Conv2d(width, width, 3, padding=1), dtype).to(device)
    image = torch.ones(2, width, side, side, device=device)
    image = image.contiguous(memory_format=torch.channels_last).requires_grad_()
    values = torch.ones(2**24, device=device)

    def fastest(work: Callable[[], object]) -> float:
        times = []
        for _ in range(4):
            started = time.perf_counter()
            work()
            if device.type == "cuda":
                torch.cuda.synchronize(device)
            times.append(time.perf_counter() - started)
        return min(times)

    flops = 3 * 2 * 9 * width * image.numel()  # the backward pass has two convolutions
    convolution_seconds = fastest(lambda: layer(image).sum().backward())
    return flops / convolution_seconds, values.nbytes / fastest(lambda: values.add_(1))
