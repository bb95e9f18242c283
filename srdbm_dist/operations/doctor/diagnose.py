"""The `srdbm doctor` command, which checks the installation and launches a test training job."""

import platform
from collections.abc import Callable, Iterator
from functools import partial
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import Device
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import Interrupted, SrdbmError, UserError, describe
from srdbm_dist.jobs.job import JOBS_FOLDER, Job, Task
from srdbm_dist.jobs.launcher import Launcher
from srdbm_dist.jobs.ledger import Ledger
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.slurm import commands
from srdbm_dist.jobs.slurm.cluster_info import ClusterInfo
from srdbm_dist.jobs.slurm.submission import IDLE_GPUS_WARNING
from srdbm_dist.jobs.workflow import Stage, Workflow
from srdbm_dist.metrics.lpips_weights import require_weights
from srdbm_dist.training.checks import check_trainable
from srdbm_dist.training.plugin_checks import check_plugins
from srdbm_dist.utils.files import check_writable, read_json, write_json
from srdbm_dist.utils.grouping import group_by
from srdbm_dist.utils.system import usable_cores, visible_gpus
from srdbm_dist.version import code_version

REPORT = "doctor.json"
PHANTOMS = "doctor-phantoms"
_RANK_LINE = (
    "  Rank {index}: {host}, {device} ({name}), driver {driver}, {free_gb} GB free, {precision}"
)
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
    "mamba_ssm",
)


def check_this_machine(config: Config, launcher: Launcher) -> Iterator[tuple[str, bool, str]]:
    """Check this machine's libraries, compute devices, LPIPS weights, MLflow, Slurm and plugins.

    Yields:
        For each check: its topic, whether it passed, and a description of the finding or error.
    """
    checks: dict[str, Callable[[], object]] = {
        "srdbm": lambda: f"{code_version()} on Python {platform.python_version()}",
        "libraries": lambda: ", ".join(map(_describe_library, _LIBRARIES)),
        "compute": partial(_check_compute, config.train.device),
        "LPIPS": require_weights,
        "MLflow": partial(_check_mlflow, config),
        "Slurm": partial(_describe_slurm, launcher),
    }
    if config.plugins:
        checks["plugins"] = partial(_check_plugins, config)
    for topic, check in checks.items():
        try:
            yield topic, True, str(check())
        except Exception as error:
            yield topic, False, describe(error)


def _check_plugins(config: Config) -> str:
    """Take a trial step with the user's code, and return the plugins' names with any warnings."""
    warnings = check_plugins(config)
    names = [*config.plugins, *config.plugins.record.in_program]
    return " ".join([f"{', '.join(names)}.", *warnings])


def _describe_library(name: str) -> str:
    """Return a library's name with its installed version, or with "not installed"."""
    try:
        return f"{name} {version(name)}"
    except PackageNotFoundError:
        return f"{name} not installed"


def _check_compute(wanted: Device) -> str:
    """Describe the cores, GPUs and default precision, and raise if torch cannot use the GPUs."""
    import torch

    from srdbm_dist.models.runtime.devices import choose_device
    from srdbm_dist.models.runtime.precision import choose_dtype

    device = choose_device(wanted, "train.device")
    if device.type == "cpu" and visible_gpus() and wanted != "cpu":
        raise UserError("There are GPUs, but torch cannot use them. Install its CUDA build.")
    gpus = [torch.cuda.get_device_name(index) for index in range(torch.cuda.device_count())]
    return (
        f"{usable_cores()} cores, {', '.join(gpus) or 'no GPU here'}; torch's CUDA: "
        f"{torch.version.cuda or 'none'}; automatic precision: {choose_dtype('auto', device)}"
    )


def _check_mlflow(config: Config) -> str:
    """Contact MLflow and describe the connection, or raise if MLflow cannot be used."""
    from srdbm_dist.tracking.client import check_mlflow

    return check_mlflow(config.tracking)


def _describe_slurm(launcher: Launcher) -> str:
    """Describe the Slurm cluster's partitions, or say why Slurm is not available.

    The launcher is given the partitions too, so that it need not query Slurm again.
    """
    try:
        commands.require_slurm()
        site = ClusterInfo.query(commands.SlurmController())
    except (UserError, commands.SlurmError) as error:
        return f"not available; only --on local works. {error}"
    if launcher.slurm:
        launcher.slurm.clusters[None] = site
    lines = []
    for name, nodes in group_by(site.nodes, lambda group: group.partition).items():
        default = "default, " if nodes[0].is_default else ""
        limit = f"limit {nodes[0].minutes} min" if nodes[0].minutes else "no time limit"
        lines.append(f"{name} ({default}{sum(group.count for group in nodes)} nodes, {limit})")
    return "; ".join(lines)


def run_doctor(
    out: Path, placement: Placement, config: Config, store: Path | None
) -> dict[str, Any]:
    """Run all checks of `srdbm doctor`, print each result, and return the results as a report.

    With Slurm, GPUs, several ranks or a given store, this also runs a test job on the nodes and
    ranks that training would use, and writes the report to `doctor.json`.

    Args:
        out: The folder for the test job's files and the report. All nodes must see the folder.
        placement: Where the test job runs, and on how many nodes and ranks.
        config: The training settings to try and to time.
        store: The store (prepared data set) to read and time, or None for a synthetic scan.

    Returns:
        The report. Its "checks" entry lists the topic, verdict and text of each check, and its
            other entries hold the hardware and speeds that the test job found.
    """
    checks: list[dict[str, str]] = []
    result: dict[str, Any] = {}
    launcher = Launcher(placement, wait=True)
    for topic, passed, text in check_this_machine(config, launcher):
        checks.append({"topic": topic, "verdict": "ok" if passed else "PROBLEM", "text": text})
        _print_check(checks[-1])
    if placement.profile or placement.ranks_per_node > 1 or store or visible_gpus():
        result = _run_test_job(out.absolute(), launcher, config, store)
        for index, rank in enumerate(result.get("ranks", [])):
            print(_RANK_LINE.format(index=index, **rank | {"driver": rank["driver"] or "none"}))
        for check in result["checks"]:
            _print_check(check)
        checks += result["checks"]
        write_json(out / REPORT, result | {"checks": checks})
        print(f"The report is in {out / REPORT}. It contains host names and file paths.")
    return result | {"checks": checks}


def _print_check(check: dict[str, str]) -> None:
    """Print one check's verdict, topic and finding as a row of a table."""
    print("{verdict:<8}{topic:<10} {text}".format(**check), flush=True)


def _run_test_job(
    out: Path, launcher: Launcher, config: Config, store: Path | None
) -> dict[str, Any]:
    """Launch the test job, wait for it, and return its findings, including a failure of the job."""
    from srdbm_dist.operations.doctor.training_check import prepare_phantom_store

    placement = launcher.placement
    check_writable(out)
    given_store = Store.open(store.absolute()) if store else None
    phantoms = prepare_phantom_store(out / PHANTOMS)
    timed_store = given_store or Store.open(phantoms)
    ranks = placement.nodes * placement.ranks_per_node
    config = config.changed("train", global_batch=max(config.train.global_batch, ranks))
    config = (
        timed_store.apply_data_settings(config)
        if store
        else config.model_copy(update={"data": timed_store.contents.settings})
    )
    check_trainable(config, ranks, timed_store)
    check_plugins(config)  # no job is queued for code that cannot train
    result = out / JOBS_FOLDER / "result"
    call = partial(_run_acceptance_test, result, phantoms, timed_store.path, config)
    job = Job("doctor", "train", out, call, 1, placement.nodes, placement.ranks_per_node)
    stage = Stage(
        out,
        [job],
        backbones=get_method_spec(config).backbones(config),
        required_settings={"the command": "doctor", "the job": job.describe()},
    )
    problems = []
    result.unlink(missing_ok=True)
    try:
        launcher.launch(Workflow(out, [stage]))
        if launcher.slurm and config.train.device != "cpu" and launcher.slurm.leaves_gpus_idle(job):
            problems.append(IDLE_GPUS_WARNING)
    except Interrupted:
        raise
    except SrdbmError as error:
        if not Ledger.read(job.folder):  # the job was refused before anything ran
            raise
        problems.append(str(error))
    report = read_json(result) if result.exists() else {"checks": []}
    report["checks"] += [{"topic": "job", "verdict": "PROBLEM", "text": text} for text in problems]
    return report


def _run_acceptance_test(
    result: Path, phantoms: Path, store: Path, config: Config, task: Task
) -> None:
    """Run the hardware checks of `srdbm doctor` as one rank of its test job."""
    from srdbm_dist.operations.doctor.acceptance_test import (  # imports torch
        AcceptanceTest,
        run_acceptance_checks,
    )

    run_acceptance_checks(AcceptanceTest(result, phantoms, store, config))
