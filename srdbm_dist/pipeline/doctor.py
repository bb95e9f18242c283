"""What this installation has, and what it lacks."""

import platform
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

from srdbm_dist.cluster import slurm_commands
from srdbm_dist.cluster.jobs import Job
from srdbm_dist.cluster.placement import Placement
from srdbm_dist.config.schema import Config
from srdbm_dist.errors import UserError, describe
from srdbm_dist.files import check_writable, read_json
from srdbm_dist.machine import usable_cores, visible_gpus
from srdbm_dist.metrics.lpips_weights import require_weights
from srdbm_dist.pipeline import calls
from srdbm_dist.pipeline.launching import Launcher
from srdbm_dist.pipeline.stage import Stage
from srdbm_dist.tracking.location import sqlite_file, tracking_uri, without_password
from srdbm_dist.version import code_version

_LIBRARIES = (
    "torch",
    "accelerate",
    "deepspeed",
    "mlflow",
    "submitit",
    "webdataset",
    "zarr",
    "nibabel",
    "dcm2niix",
)


def findings() -> Iterator[tuple[str, bool, str]]:
    """The topic, whether all is well, and what was found."""
    checks: dict[str, Callable[[], object]] = {
        "srdbm": lambda: f"{code_version()} on Python {platform.python_version()}",
        "libraries": lambda: ", ".join(map(_library, _LIBRARIES)),
        "compute": _compute,
        "LPIPS": require_weights,
        "MLflow": _tracking,
        "Slurm": _slurm,
    }
    for topic, check in checks.items():
        try:
            yield topic, True, str(check())
        except Exception as error:
            yield topic, False, describe(error)


def _library(name: str) -> str:
    try:
        return f"{name} {version(name)}"
    except PackageNotFoundError:
        return f"{name} not installed"


def _compute() -> str:
    import torch

    from srdbm_dist.networks.precision import choose_device, choose_dtype

    device = choose_device("auto")
    if device.type == "cpu" and visible_gpus():
        raise UserError("There are GPUs, but torch cannot use them. Install its CUDA build.")
    gpus = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
    return (
        f"{usable_cores()} cores, {', '.join(gpus) or 'no GPU here'}; torch's CUDA: "
        f"{torch.version.cuda or 'none'}; automatic precision: {choose_dtype('auto', device)}"
    )


def _tracking() -> str:
    from srdbm_dist.tracking.client import connect, explained

    database = sqlite_file(tracking_uri())
    if database and not database.exists():
        check_writable(database.parent)
        return f"{database} will be created"
    with explained(UserError, "Check MLFLOW_TRACKING_URI."):
        connect().search_experiments(max_results=1)
    return without_password(tracking_uri())


def _slurm() -> str:
    try:
        slurm_commands.require_slurm()
        partitions = slurm_commands.ask("sinfo", "-h", "--all", "-o", "%P (%D nodes, limit %l)")
    except (UserError, slurm_commands.SlurmError) as error:
        return f"not available; only --on local works. {error}"
    return "; ".join(partitions.splitlines())


def all_reduce_lines(out: Path, placement: Placement) -> Iterator[str]:
    """Runs a job shaped like a training job, and waits for it."""
    out = out.absolute()
    check_writable(out)
    job = Job(
        "all-reduce",
        "train",
        out,
        partial(calls.check_all_reduce, out / "all-reduce.json"),
        nodes=placement.nodes,
        ranks_per_node=placement.ranks_per_node,
    )
    stage = Stage(out, [job], demands={"the command": "doctor", "the job": job.describe()})
    Launcher(out, Config(), placement, wait=True).launch([stage])
    result = read_json(out / "all-reduce.json")
    yield f"All-reduce over {len(result['ranks'])} ranks is correct ({result['backend']})."
    if result["link_gbps"]:
        yield f"  Link speed: {result['link_gbps']:.1f} Gbit/s (for `srdbm scale --link-gbps`)."
    for index, rank in enumerate(result["ranks"]):
        weights = "" if rank["has_lpips"] else "; CANNOT READ the LPIPS weights"
        yield f"  Rank {index}: {rank['host']}, {rank['device']}, {rank['cores']} cores{weights}"
