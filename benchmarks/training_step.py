"""One training step of the paper's U-Net: forward, an L1 loss, backward and Adam."""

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
from benchmarks.timing import Result, in_turns, seconds
from srdbm_dist import load_config
from srdbm_dist.models.networks.unet import UNet
from srdbm_dist.models.runtime.devices import choose_device
from srdbm_dist.models.runtime.performance import lay_out_channels_last
from srdbm_dist.models.runtime.precision import MixedPrecision, choose_dtype
from srdbm_dist.training.engine.optimizer import tuned
from srdbm_dist.utils.system import keep_freed_memory

SIDE = 128
_BATCH = {"cpu": 4, "cuda": 16}
_MATRIX_SIDE = {"cpu": 2048, "cuda": 8192}

_work: list[Callable[[], None]] = []  # in each rival's own process


def _monai() -> nn.Module:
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


def _network(rival: str) -> nn.Module:
    if rival == "monai":
        return _monai()
    network = UNet(2, load_config("srdbm").network)
    layout = torch.contiguous_format if rival == "plain" else torch.channels_last
    return network if rival == "tuned" else plain_unet(network, layout)


def _inputs(batch: int, device: torch.device) -> tuple[Tensor, Tensor]:
    return torch.randn(batch, 2, SIDE, SIDE, device=device), torch.arange(batch, device=device)


def _set_up(rival: str, compiles: bool) -> None:
    device = choose_device("auto")
    network, dtype = _network(rival).to(device), choose_dtype("auto", device)
    if rival != "plain":
        torch.backends.cudnn.benchmark = True
    if rival in ("tuned", "monai"):
        keep_freed_memory()
    if rival == "tuned":
        network = tuned(network, load_config("srdbm", [f"train.compile={compiles}"]).train, dtype)
    elif rival != "plain":
        lay_out_channels_last(network)
        network = MixedPrecision(network, dtype)
        if compiles:
            network.compile(dynamic=False)
    adam = torch.optim.Adam(network.parameters(), 1e-4, fused=rival != "plain" or None)
    images, times = _inputs(_BATCH[device.type], device)

    def step() -> None:
        (network(images, times) - images[:, :1]).abs().mean().backward()
        adam.step()
        adam.zero_grad()

    _work.append(step)


def _step() -> float:
    return seconds(_work[0])


def _size(rival: str) -> tuple[float, float]:
    """Millions of parameters, and a step's GFLOP for one slice, as the textbook would do it."""
    with torch.device("meta"):
        network = _network(rival)
    with FlopCounterMode(display=False) as counter:
        network(*_inputs(1, torch.device("meta"))).sum().backward()
    return sum(p.numel() for p in network.parameters()) / 1e6, counter.get_total_flops() / 1e9


def measure(bench: Bench) -> Iterator[Result]:
    device, spawn = choose_device("auto"), multiprocessing.get_context("spawn")
    side, dtype = _MATRIX_SIDE[device.type], choose_dtype("auto", device)
    matrix = torch.randn(side, side, dtype=dtype, device=device)
    products: list[float] = []

    def sample_peak() -> None:  # all through the run, as a busy host slows any one moment
        products.extend(seconds(lambda: matrix @ matrix) for _ in range(3))

    with ExitStack() as stack:
        # A process each, since the allocator's settings are part of what is compared.
        rivals: dict[str, Callable[[], object]] = {}
        for name in ("plain", "stock", "tuned", "monai"):
            pool = stack.enter_context(
                ProcessPoolExecutor(1, spawn, _set_up, (name, bench.compile))
            )
            rivals[name] = partial(lambda pool: pool.submit(_step).result(), pool)
        in_turns(rivals, 1, sample_peak)
        times = in_turns(rivals, bench.rounds, sample_peak)
    sample_peak()
    peak = 2 * side**3 / 1e9 / min(products)
    (_, ours), (millions, theirs) = _size("plain"), _size("monai")
    batch, work = _BATCH[device.type], f"Training step, the paper's U-Net, {SIDE}²"
    speed, monai = batch * ours / times["tuned"], batch * theirs / times["monai"]
    yield Result(
        work,
        "plain eager float32",
        f"{times['plain'] / times['tuned']:.2f}× as fast",
        f"{times['tuned']:.3g} s against {times['plain']:.3g} for {batch} slices; "
        f"stock flags give {times['plain'] / times['stock']:.2f}×",
    )
    yield Result(
        work,
        f"MONAI's DiffusionModelUNet, {millions:.0f} M parameters",
        f"{speed / monai:.2f}× its GFLOP/s",
        f"{speed:.0f} against {monai:.0f}; {speed / peak:.0%} of the matrix peak of {peak:.0f}",
    )
