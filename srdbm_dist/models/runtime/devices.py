"""Choosing a device, and making sure that it computes."""

import os
import re
from contextlib import suppress
from functools import cache
from pathlib import Path

import torch

from srdbm_dist.config.sections import Device
from srdbm_dist.errors import UserError, brief
from srdbm_dist.utils.console import log
from srdbm_dist.utils.system import visible_gpus

DRIVER_FILE = Path("/proc/driver/nvidia/version")
_SLURMS_GPUS = ("SLURM_STEP_GPUS", "SLURM_JOB_GPUS")
_INDEX = "https://download.pytorch.org/whl/"
# Each build of torch, with the oldest driver and the compute capabilities that it runs on.
_BUILDS = {"cu130": (580, (7, 5), (99, 0)), "cu126": (525, (5, 0), (9, 9))}


def choose_device(
    wanted: Device, key: str = "sample.device", index: int | None = None
) -> torch.device:
    """`key` is the setting to name in an error. With `index`, binds this process to that GPU."""
    if wanted == "cpu":
        return torch.device("cpu")
    if torch.cuda.is_available():
        if index is not None:
            torch.cuda.set_device(index)
        device = torch.device("cuda", torch.cuda.current_device())
        _run_one_kernel(device, key)
        return device
    if any(map(os.environ.get, _SLURMS_GPUS)):
        raise UserError(
            f"Slurm gave this job GPUs, but {_why_unusable()}\nTo use the CPU, set {key}=cpu."
        )
    if wanted == "cuda":
        raise UserError(f"{key} is cuda, but {_why_unusable()}")
    if visible_gpus():
        _warn_once(f"There are GPUs, but {_why_unusable()} Using the CPU, as for {key}=cpu.")
    return torch.device("cpu")


def describe_device(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    threads = torch.get_num_threads()
    return f"{threads} CPU thread{'s' * (threads > 1)}"


def driver_version() -> str | None:
    with suppress(OSError):
        if found := re.search(r" (\d{3,}\.[\d.]+) ", DRIVER_FILE.read_text()):
            return found[1]
    return None


@cache
def _warn_once(text: str) -> None:
    log.warning("%s", text)


def _run_one_kernel(device: torch.device, key: str) -> None:
    """A GPU for which the build has no code looks available, until this."""
    try:
        (torch.zeros(1, device=device) + 1).item()
    except RuntimeError as error:
        major, minor = capability = torch.cuda.get_device_capability(device)
        is_taken = re.search("out of memory|busy", str(error))
        cure = "Another process may be using it." if is_taken else _cure(capability)
        raise UserError(
            f"{describe_device(device)}, of compute capability {major}.{minor} with driver "
            f"{driver_version() or 'unknown'}, cannot run torch {torch.__version__}: {brief(error)}"
            f"\n{cure}\nTo use the CPU, set {key}=cpu."
        ) from None


def _why_unusable() -> str:
    if torch.version.cuda is None:
        return f"torch {torch.__version__} is built without CUDA. {_cure(None)}"
    if (driver := driver_version()) is None:
        return "there is no NVIDIA driver here. Request a GPU, and pass it on to any container."
    return (
        f"torch, built for CUDA {torch.version.cuda}, finds none with driver {driver}. Check "
        f"CUDA_VISIBLE_DEVICES, and that a container sees the GPUs. {_cure(None)}"
    )


def _cure(capability: tuple[int, int] | None) -> str:
    driver = int((driver_version() or "999").partition(".")[0])
    for build, (oldest_driver, lowest, highest) in _BUILDS.items():
        if driver >= oldest_driver and lowest <= (capability or lowest) <= highest:
            release = torch.__version__.partition("+")[0]
            return (
                f"Install a build that fits: `make setup TORCH={build}`, or `pip install "
                f"torch=={release}+{build} --index-url {_INDEX}{build}`."
            )
    return "No build of this torch fits both. Ask for driver 580 or later, or for another GPU."
