"""A benchmark of one training step of the paper's U-Net: forward, L1 loss, backward and Adam.

Four variants are timed. "plain" is the textbook network in eager float32, "stock" adds PyTorch's
standard speed options, "tuned" is srdbm's optimised network, and "monai" is MONAI's diffusion
U-Net.
"""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial

import torch
from torch import Tensor, nn
from torch.utils.flop_counter import FlopCounterMode

from benchmarks.bench import Bench
from benchmarks.plain_unet import plain_unet
from benchmarks.timing import BenchmarkRow, time_call, time_interleaved
from srdbm_dist import load_config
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
    """Build the network of the "plain", "stock", "tuned" or "monai" variant."""
    if variant == "monai":
        return _build_monai_unet()
    network = UNet(2, load_config("srdbm").network)
    layout = torch.contiguous_format if variant == "plain" else torch.channels_last
    return network if variant == "tuned" else plain_unet(network, layout)


def _random_inputs(batch: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return a batch of random two-channel images, and a time step for each."""
    return torch.randn(batch, 2, SIDE, SIDE, device=device), torch.arange(batch, device=device)


def _set_up_worker(variant: str, compiles: bool) -> None:
    """Build one variant's network, optimiser and training step in this worker process."""
    device = choose_device("auto")
    network, dtype = _build_network(variant).to(device), choose_dtype("auto", device)
    if variant != "plain":
        torch.backends.cudnn.benchmark = True
    if variant in ("tuned", "monai"):
        keep_freed_memory()
    if variant == "tuned":
        network = prepare_network(
            network, load_config("srdbm", [f"train.compile={compiles}"]).train, dtype
        )
    elif variant != "plain":
        convert_to_channels_last(network)
        network = MixedPrecision(network, dtype)
        if compiles:
            network.compile(dynamic=False)
    adam = torch.optim.Adam(network.parameters(), 1e-4, fused=None if variant == "plain" else True)
    images, times = _random_inputs(_BATCH[device.type], device)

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
        network(*_random_inputs(1, torch.device("meta"))).sum().backward()
    return sum(p.numel() for p in network.parameters()) / 1e6, counter.get_total_flops() / 1e9


def measure(bench: Bench) -> Iterator[BenchmarkRow]:
    """Time a training step of the optimised U-Net against plain PyTorch and MONAI's U-Net."""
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
        for name in ("plain", "stock", "tuned", "monai"):
            pool = stack.enter_context(
                ProcessPoolExecutor(1, spawn, _set_up_worker, (name, bench.compile))
            )
            candidates[name] = partial(lambda pool: pool.submit(_time_step).result(), pool)
        time_interleaved(candidates, 1, sample_peak)
        times = time_interleaved(candidates, bench.rounds, sample_peak)
    sample_peak()
    peak = 2 * side**3 / 1e9 / min(matmul_times)
    (_, unet_gflop) = _count_parameters_and_gflop("plain")
    (millions, monai_gflop) = _count_parameters_and_gflop("monai")
    batch, work = _BATCH[device.type], f"Training step, the paper's U-Net, {SIDE}²"
    speed, monai_speed = batch * unet_gflop / times["tuned"], batch * monai_gflop / times["monai"]
    yield BenchmarkRow(
        work,
        "plain eager float32",
        f"{times['plain'] / times['tuned']:.2f}× as fast",
        f"{times['tuned']:.3g} s against {times['plain']:.3g} for {batch} slices; "
        f"stock flags give {times['plain'] / times['stock']:.2f}×",
    )
    yield BenchmarkRow(
        work,
        f"MONAI's DiffusionModelUNet, {millions:.0f} M parameters",
        f"{speed / monai_speed:.2f}× its GFLOP/s",
        f"{speed:.0f} against {monai_speed:.0f}; "
        f"{speed / peak:.0%} of the matrix peak of {peak:.0f}",
    )
