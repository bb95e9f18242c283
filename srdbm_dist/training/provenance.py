"""Recording in a run's `run.json` what was asked for, and which code and jobs did the work."""

import platform
import socket
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import TYPE_CHECKING, Any

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import SPLITS
from srdbm_dist.data.store.contents import Store
from srdbm_dist.tracking.command_line import is_job_process, user_command, user_name
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.version import code_digest, code_version

if TYPE_CHECKING:  # a job is planned without importing torch
    from srdbm_dist.training.engine.distributed import Ranks

_LIBRARIES = (
    *("torch", "numpy", "scipy", "nibabel", "zarr", "safetensors", "pydantic"),
    *("accelerate", "deepspeed", "mamba_ssm", "mlflow"),
)


def record_request(run: RunFolder, config: Config, register: str | None) -> None:
    """Save the settings, the command and the name to register under, before a run (re)starts.

    The command that plans a job calls this function, and the job calls it again.
    """
    run.claim(config)
    if register:
        run.update_metadata(register=register)
    commands = run.read_metadata().get("commands", [])
    if commands and is_job_process():
        return
    request = {"command": user_command(), "directory": str(Path.cwd()), "user": user_name()}
    if not (commands and request.items() <= commands[-1].items()):
        time = datetime.now(UTC).isoformat(timespec="seconds")
        run.update_metadata(commands=[*commands, request | {"time": time}])


def record_job(
    run: RunFolder, store: Store, config: Config, ranks: "Ranks", job_tags: Mapping[str, str]
) -> None:
    """Record the subjects, the code, the libraries, the hardware and the job's tags in `run.json`.

    This is done before training starts, so that even a failed start can be traced to its code and
    its job. The tag `code_digests` lists every version of the code that has worked on the run.
    Every rank must call this function.
    """
    devices = ranks.gather((socket.gethostname(), _describe_rank(ranks)))
    if not ranks.is_main:
        return
    metadata = run.read_metadata()
    earlier_tags, environments = metadata.get("tags", {}), metadata.get("environments", [])
    environment = {"hardware": _describe_hardware(devices), "libraries": _library_versions(ranks)}
    if environments[-1:] != [environment]:
        environments = [*environments, environment]
    digests = [*filter(None, earlier_tags.get("code_digests", "").split(",")), code_digest()]
    code_tags = {
        "code_version": code_version(),
        "code_digest": code_digest(),
        "code_digests": ",".join(dict.fromkeys(digests)),
    }
    run.update_metadata(
        tags=earlier_tags | code_tags | dict(job_tags),
        environments=environments,
        **_describe_data(store),
    )


def _describe_data(store: Store) -> dict[str, Any]:
    """Return the entries of `run.json` that list each split's subjects, and identify its scans."""
    scans = {split: store.scans(split) for split in SPLITS}
    return {
        "subjects": {split: sorted({scan.subject for scan in scans[split]}) for split in SPLITS},
        "fingerprints": {split: store.fingerprint(split) for split in SPLITS if scans[split]},
    }


def _describe_rank(ranks: "Ranks") -> str:
    """Name this rank's GPU, or its processor and the number of threads, which affect rounding."""
    from srdbm_dist.models.runtime.devices import describe_device  # imports torch

    name = describe_device(ranks.device)
    return name if ranks.device.type == "cuda" else f"{name} of {_processor_name()}"


def _processor_name() -> str:
    """Return the processor's model, or its architecture where the system names no model."""
    with suppress(OSError):
        for line in Path("/proc/cpuinfo").read_text().splitlines():
            if line.startswith("model name"):
                return " ".join(line.partition(":")[2].split())
    return platform.machine()


def _describe_hardware(devices: list[tuple[str, str]]) -> str:
    """Sum up each rank's host and device in a phrase, such as "8 × NVIDIA A100 in 2 nodes"."""
    counts, nodes = Counter(name for _, name in devices), len({host for host, _ in devices})
    kinds = " + ".join(f"{n} × {name}" if len(devices) > 1 else name for name, n in counts.items())
    return f"{kinds} in {nodes} nodes" if nodes > 1 else kinds


def _library_versions(ranks: "Ranks") -> dict[str, str]:
    """Return the versions of Python, of the installed main libraries, and of any CUDA in use."""
    import torch

    from srdbm_dist.models.runtime.devices import driver_version

    versions: dict[str, object] = {"python": platform.python_version()}
    for name in _LIBRARIES:
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    if ranks.device.type == "cuda":
        versions |= {"cuda": torch.version.cuda, "nvidia_driver": driver_version()}
    return {name: str(number) for name, number in versions.items() if number}
