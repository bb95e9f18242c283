"""A benchmark of one training step of the large U-Nets: forward, L1 loss, backward and Adam.

Five variants are timed. "plain" is the paper's network as a textbook would write it, in eager
float32. "stock" adds PyTorch's standard speed options, and "tuned" is srdbm's optimised network.
"context" is the U-Net of `srdbm-context`, and "monai" is MONAI's diffusion U-Net.
"""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.bench import FACTOR, Bench
from benchmarks.plain_unet import plain_unet
from benchmarks.timing import BenchmarkRow, time_call, time_interleaved
from srdbm_dist import load_config
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.models.factory import build_method
from srdbm_dist.models.methods.context_bridge import CONTEXT_CHANNELS
from srdbm_dist.models.networks.context_unet import PATCH
from srdbm_dist.models.networks.unet import UNet
from srdbm_dist.models.runtime.devices import choose_device
from srdbm_dist.models.runtime.performance import convert_to_channels_last
from srdbm_dist.models.runtime.precision import MixedPrecision, choose_dtype
from srdbm_dist.training.engine.optimizer import prepare_network
from srdbm_dist.utils.system import keep_freed_memory

SIDE = 128
_BATCH = {"cpu": 4, "cuda": 16}
_MATRIX_SIDE = {"cpu": 2048, "cuda": 8192}

_step_functions: list[Callable[[], None]] = []  # filled in each variant's worker process


def _build_monai_unet() -> nn.Module:
    """Build MONAI's diffusion U-Net, to compare with the paper's U-Net."""
    from monai.networks.nets import DiffusionModelUNet

    return DiffusionModelUNet(
        spatial_dims=2,
        in_channels=2,
        out_channels=1,
        channels=(64, 128, 256, 352),
        attention_levels=(False, False, False, True),
        num_head_channels=32,
        use_flash_attention=True,
    )


def _build_network(variant: str) -> nn.Module:
    """Build the network of one variant."""
    if variant == "context":
        method = build_method(load_config("srdbm-context"))
        return method.build_generator(Degradation.by_factor((FACTOR,) * 3, "box"))
    if variant == "monai":
        return _build_monai_unet()
    network = UNet(2, load_config("srdbm").network)
    layout = torch.contiguous_format if variant == "plain" else torch.channels_last
    return network if variant == "tuned" else plain_unet(network, layout)


def _random_inputs(variant: str, batch: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return a batch of random images for a variant, and a time step for each.

    The first level of every variant works on features of `SIDE` pixels a side.
    """
    channels, side = (
        (FACTOR + CONTEXT_CHANNELS, PATCH * SIDE) if variant == "context" else (2, SIDE)
    )
    images = torch.randn(batch, channels, side, side, device=device)
    return images, torch.arange(batch, device=device)


def _set_up_worker(variant: str, compiles: bool) -> None:
    """Build one variant's network, optimiser and training step in this worker process."""
    device = choose_device("auto")
    network, dtype = _build_network(variant).to(device), choose_dtype("auto", device)
    if variant != "plain":
        torch.backends.cudnn.benchmark = True
    if variant in ("tuned", "context", "monai"):
        keep_freed_memory()
    if variant in ("tuned", "context"):
        network = prepare_network(
            network, load_config("srdbm", [f"train.compile={compiles}"]).train, dtype
        )
    elif variant != "plain":
        convert_to_channels_last(network)
        network = MixedPrecision(network, dtype)
        if compiles:
            network.compile(dynamic=False)
    adam = torch.optim.Adam(network.parameters(), 1e-4, fused=None if variant == "plain" else True)
    images, times = _random_inputs(variant, _BATCH[device.type], device)

    def step() -> None:
        (network(images, times) - images[:, :1]).abs().mean().backward()
        adam.step()
        adam.zero_grad()

    _step_functions.append(step)


def _time_step() -> float:
    """Take one training step in this worker process, and return its seconds."""
    return time_call(_step_functions[0])


def _count_parameters_and_gflop(variant: str) -> tuple[float, float]:
    """Return a variant's parameters in millions, and the GFLOP of its training step per slice."""
    with torch.device("meta"):
        network = _build_network(variant)
    with FlopCounterMode(display=False) as counter:
        network(*_random_inputs(variant, 1, torch.device("meta"))).sum().backward()
    return sum(p.numel() for p in network.parameters()) / 1e6, counter.get_total_flops() / 1e9


def measure(bench: Bench) -> Iterator[BenchmarkRow]:
    """Time a training step of the two U-Nets against plain PyTorch and MONAI's U-Net."""
    device, spawn = choose_device("auto"), multiprocessing.get_context("spawn")
    side, dtype = _MATRIX_SIDE[device.type], choose_dtype("auto", device)
    matrix = torch.randn(side, side, dtype=dtype, device=device)
    matmul_times: list[float] = []

    def sample_peak() -> None:
        """Time a few large matrix products, to estimate the hardware's peak GFLOP/s.

        This is repeated all through the run, as a busy host can slow any one moment.
        """
        matmul_times.extend(time_call(lambda: matrix @ matrix) for _ in range(3))

    with ExitStack() as stack:
        # Each variant has its own process, because the allocator's settings differ between them.
        candidates: dict[str, Callable[[], object]] = {}
        for name in ("plain", "stock", "tuned", "context", "monai"):
            pool = stack.enter_context(
                ProcessPoolExecutor(1, spawn, _set_up_worker, (name, bench.compile))
            )
            candidates[name] = partial(lambda pool: pool.submit(_time_step).result(), pool)
        time_interleaved(candidates, 1, sample_peak)
        times = time_interleaved(candidates, bench.rounds, sample_peak)
    sample_peak()
    peak = 2 * side**3 / 1e9 / min(matmul_times)
    batch, work = _BATCH[device.type], f"Training step, the paper's U-Net, {SIDE}²"
    yield BenchmarkRow(
        work,
        "plain eager float32",
        f"{times['plain'] / times['tuned']:.2f}× as fast",
        f"{times['tuned']:.3g} s against {times['plain']:.3g} for {batch} slices; "
        f"stock flags give {times['plain'] / times['stock']:.2f}×",
    )
    millions, monai_gflop = _count_parameters_and_gflop("monai")
    monai_speed = batch * monai_gflop / times["monai"]
    for label, timed, counted in (
        (work, "tuned", "plain"),
        (f"Training step, the U-Net of `srdbm-context`, {PATCH * SIDE}²", "context", "context"),
    ):
        speed = batch * _count_parameters_and_gflop(counted)[1] / times[timed]
        yield BenchmarkRow(
            label,
            f"MONAI's DiffusionModelUNet, {millions:.0f} M parameters",
            f"{speed / monai_speed:.2f}× its GFLOP/s",
            f"{speed:.0f} against {monai_speed:.0f}; "
            f"{speed / peak:.0%} of the matrix peak of {peak:.0f}",
        )
