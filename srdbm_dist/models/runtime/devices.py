"""Choosing between the CPU and a GPU, and explaining how to fix a GPU that torch cannot use."""

import os
import re
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch

from srdbm_dist.config.sections import Device
from srdbm_dist.errors import UserError, brief
from srdbm_dist.utils.console import log
from srdbm_dist.utils.system import visible_gpus

DRIVER_FILE = Path("/proc/driver/nvidia/version")
_SLURM_GPU_VARIABLES = ("SLURM_STEP_GPUS", "SLURM_JOB_GPUS")
_TORCH_INDEX_URL = "https://download.pytorch.org/whl/"


class _TorchBuild(NamedTuple):
    """A CUDA build of torch, with the drivers, GPUs and torch releases that it is made for."""

    name: str
    oldest_driver: int
    capabilities: tuple[tuple[int, int], tuple[int, int]]  # the lowest and the highest
    releases: tuple[tuple[int, int], tuple[int, int]]  # the first and the last


_TORCH_BUILDS = (
    _TorchBuild("cu130", 580, ((7, 5), (99, 0)), ((2, 9), (99, 0))),
    _TorchBuild("cu126", 525, ((5, 0), (9, 9)), ((2, 6), (2, 14))),
)


def choose_device(
    wanted: Device, key: str = "sample.device", index: int | None = None
) -> torch.device:
    """Return the torch device for a `device` setting, after checking that a chosen GPU works.

    `auto` falls back to the CPU if CUDA is unavailable, with a warning if the machine has GPUs.

    Args:
        wanted: "cpu", "cuda" or "auto".
        key: The name of the setting, for messages.
        index: The GPU to bind this process to. By default, the current GPU is used.

    Raises:
        UserError: If the GPU cannot run a kernel, or if CUDA is unavailable although `wanted` is
            "cuda" or Slurm has allocated GPUs to the job.
    """
    if wanted == "cpu":
        return torch.device("cpu")
    if torch.cuda.is_available():
        if index is not None:
            torch.cuda.set_device(index)
        device = torch.device("cuda", torch.cuda.current_device())
        _check_gpu_works(device, key)
        return device
    if any(map(os.environ.get, _SLURM_GPU_VARIABLES)):
        raise UserError(
            f"Slurm gave this job GPUs, but {_explain_missing_cuda()}\n"
            f"To use the CPU, set {key}=cpu."
        )
    if wanted == "cuda":
        raise UserError(f"{key} is cuda, but {_explain_missing_cuda()}")
    if visible_gpus():
        _warn_once(
            f"There are GPUs, but {_explain_missing_cuda()} Using the CPU, as for {key}=cpu."
        )
    return torch.device("cpu")


def describe_device(device: torch.device) -> str:
    """Return a device's name for display: the GPU's model, or the number of CPU threads."""
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    threads = torch.get_num_threads()
    return f"{threads} CPU threads" if threads > 1 else f"{threads} CPU thread"


def driver_version() -> str | None:
    """Return the version of the NVIDIA driver, or None if no driver is found."""
    with suppress(OSError):
        if match := re.search(r" (\d{3,}\.[\d.]+) ", DRIVER_FILE.read_text()):
            return match[1]
    return None


@cache
def _warn_once(text: str) -> None:
    """Log a warning, unless this process has already logged the same text."""
    log.warning("%s", text)


def _check_gpu_works(device: torch.device, key: str) -> None:
    """Run a tiny computation on a GPU, and raise a `UserError` with advice if it fails.

    A GPU for which the torch build has no code looks available until a kernel is launched.
    """
    try:
        (torch.zeros(1, device=device) + 1).item()
    except RuntimeError as error:
        major, minor = capability = torch.cuda.get_device_capability(device)
        is_busy = re.search("out of memory|busy", str(error))
        cure = "Another process may be using it." if is_busy else _suggest_torch_build(capability)
        raise UserError(
            f"{describe_device(device)}, of compute capability {major}.{minor} with driver "
            f"{driver_version() or 'unknown'}, cannot run torch {torch.__version__}: {brief(error)}"
            f"\n{cure}\nTo use the CPU, set {key}=cpu."
        ) from None


def _explain_missing_cuda() -> str:
    """Return the end of a sentence that explains why CUDA is unavailable, and what to do."""
    if torch.version.cuda is None:
        return f"torch {torch.__version__} is built without CUDA. {_suggest_torch_build(None)}"
    if (driver := driver_version()) is None:
        return "there is no NVIDIA driver here. Request a GPU, and pass it on to any container."
    return (
        f"torch, built for CUDA {torch.version.cuda}, finds no GPU with driver {driver}. Check "
        f"CUDA_VISIBLE_DEVICES, and that a container sees the GPUs. {_suggest_torch_build(None)}"
    )


def _suggest_torch_build(capability: tuple[int, int] | None) -> str:
    """Return advice on which build of torch to install for this machine's driver and GPU.

    Args:
        capability: The GPU's compute capability, or None if it is unknown.
    """
    driver = int((driver_version() or "999").partition(".")[0])
    for build in _TORCH_BUILDS:
        lowest, highest = build.capabilities
        if driver >= build.oldest_driver and lowest <= (capability or lowest) <= highest:
            return (
                f"Install a build that fits: `make setup TORCH={build.name}`, or `pip install "
                f"torch=={_nearest_release(build)}+{build.name} "
                f"--index-url {_TORCH_INDEX_URL}{build.name}`."
            )
    return (
        "No build of this version of torch supports both the driver and the GPU. "
        "Ask for driver 580 or later, or for another GPU."
    )


def _nearest_release(build: _TorchBuild) -> str:
    """Return the installed release of torch if it has a build, or else the nearest one that has."""
    release, (first, last) = torch.__version__.partition("+")[0], build.releases
    major, minor = map(int, release.split(".")[:2])
    nearest = min(max((major, minor), first), last)
    return release if nearest == (major, minor) else "{}.{}.0".format(*nearest)
