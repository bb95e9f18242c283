"""The test job of `srdbm doctor`, which briefly tries on every rank all that training needs.

The job checks the devices, all-reduce, access to the data and to MLflow, each training engine,
checkpoints and torch.compile. It is the smallest job that shows whether ranks on several nodes can
train together, and how fast.
"""

import os
import socket
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any, get_args

import numpy as np
import torch
import torch.distributed as dist

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import Engine
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.shards import ShardReader
from srdbm_dist.errors import SrdbmError, UserError, describe
from srdbm_dist.metrics.lpips_weights import require_weights
from srdbm_dist.models.networks.layers import Residual3d
from srdbm_dist.models.runtime.devices import describe_device, driver_version
from srdbm_dist.models.runtime.memory import free_memory
from srdbm_dist.models.runtime.performance import compile_blocks
from srdbm_dist.models.runtime.precision import (
    MixedPrecision,
    choose_dtype,
    common_dtype,
    dtype_name,
)
from srdbm_dist.operations.doctor import training_check
from srdbm_dist.training.engine import watchdog
from srdbm_dist.training.engine.distributed import Ranks, init_process_group
from srdbm_dist.utils.files import write_json
from srdbm_dist.utils.system import usable_cores, visible_gpus

ELEMENTS = 2**24  # float32 values in the timed all-reduce
# The relative errors allowed in (loss, gradient norm), against float32 on a CPU. A GPU's float32
# convolutions round to ten bits, and a few training steps magnify any rounding.
_TOLERANCES = {torch.float32: (0.01, 0.1), torch.float16: (0.01, 0.15), torch.bfloat16: (0.03, 0.3)}
_COMPILED_TOLERANCE = 0.05
_RESUME_TOLERANCE = 1e-3
_SPEED_MESSAGE = (
    "{samples_per_second:.1f} samples/s, waiting for data {data_wait_share:.0%} of the time."
)


@dataclass(frozen=True)
class AcceptanceTest:
    """The inputs and the result path of the test job that `srdbm doctor` runs.

    Attributes:
        result: The JSON file to which the job writes its findings.
        phantoms: A store (prepared data set) of one synthetic scan, for the numerical checks.
        store: The store that every rank must be able to read, and on which training is timed.
        config: The training settings whose speed is measured.
    """

    result: Path
    phantoms: Path
    store: Path
    config: Config


class _CheckRecorder:
    """A recorder of the test job's findings, which rank 0 writes to a JSON file.

    The file is rewritten after every check, so that a crash does not lose the earlier findings.
    """

    def __init__(self, path: Path, ranks: Ranks) -> None:
        self._path, self._ranks = path, ranks
        self._content: dict[str, Any] = {"checks": []}

    def update(self, **findings: Any) -> None:
        """Set top-level keys of the findings, and rewrite the result file."""
        self._content |= findings
        self._ranks.run_on_main(lambda: write_json(self._path, self._content))

    def add_check(self, topic: str, verdict: str, text: str) -> None:
        """Record one check with its verdict, which is "ok", "skipped" or "PROBLEM"."""
        check = {"topic": topic, "verdict": verdict, "text": text}
        self.update(checks=[*self._content["checks"], check])

    def check_on_every_rank(self, topic: str, check: Callable[[], str]) -> bool:
        """Run a check on every rank, record one verdict, and return whether all ranks passed.

        The check returns a description or raises. It must use no collective operations, or its
        failure on one rank would leave the other ranks waiting.
        """
        try:
            outcome = True, check()
        except Exception as error:
            outcome = False, f"Rank {self._ranks.index}: {describe(error)}"
        passed, text = min(self._ranks.gather(outcome))  # a failure sorts before a success
        self.add_check(topic, "ok" if passed else "PROBLEM", text)
        return passed


def run_acceptance_checks(plan: AcceptanceTest) -> None:
    """Run the checks of `srdbm doctor`'s test job on this rank, and write their results as JSON.

    Every rank of the job must call this function. A few training steps under each engine are
    compared with the same steps in float32 on the CPU, and then training speed is measured.
    """
    train, phantoms = plan.config.train, Store.open(plan.phantoms)
    rank_count = int(os.environ.get("WORLD_SIZE", 1))
    check_config = partial(
        training_check.build_check_config, store=phantoms, like=train, ranks=rank_count
    )
    expected = {
        name: training_check.train_reference_steps(phantoms, check_config(name))
        for name in training_check.CHECK_PRESETS
    }
    # Asking for ZeRO creates a process group even for one rank. All engines then share the group.
    with init_process_group(train.model_copy(update={"engine": "zero1"})) as ranks:
        recorder = _CheckRecorder(plan.result, ranks)
        dtype = common_dtype(ranks.gather(choose_dtype(train.precision, ranks.device)))
        recorder.update(ranks=ranks.gather(_describe_hardware(ranks, plan.config)))
        recorder.check_on_every_rank("devices", partial(_check_device, ranks, plan.config, dtype))
        gbps = measure_link_gbps(ranks)
        recorder.update(link_gbps=gbps, backend=dist.get_backend())
        link = f" Link speed: {gbps:.1f} Gbit/s, for `srdbm scale --link-gbps`." if gbps else ""
        recorder.add_check(
            "network",
            "ok",
            f"All-reduce over {rank_count} ranks is correct ({dist.get_backend()}).{link}",
        )
        has_data = recorder.check_on_every_rank("store", partial(_check_store_readable, plan.store))
        has_data &= recorder.check_on_every_rank("weights", lambda: f"Read {require_weights()}.")
        recorder.check_on_every_rank("tracking", partial(_check_mlflow, plan.config))

        for recipe, engine in [("srdbm-small", "ddp"), *(("fast", e) for e in get_args(Engine))]:
            topic = engine if recipe == "fast" else "U-Net"
            if engine != "ddp" and not all(map(find_spec, ("deepspeed", "transformers"))):
                recorder.add_check(topic, "skipped", "DeepSpeed is not installed.")
                continue
            checkpoints = plan.result.with_name("trial-checkpoints")
            steps = training_check.train_and_resume(
                phantoms, check_config(recipe, engine=engine), ranks, checkpoints
            )
            recorder.check_on_every_rank(
                topic, partial(_compare_steps, expected[recipe], *steps, dtype)
            )

        is_compile_set = "compile" in train.model_fields_set
        should_compile = train.compile if is_compile_set else ranks.device.type == "cuda"
        if should_compile:
            watchdog.reset_watchdog(train.stall_seconds * watchdog.COMPILE_ALLOWANCE)
            recorder.check_on_every_rank(
                "compile", partial(_check_compilation, ranks.device, dtype)
            )
        else:
            recorder.add_check("compile", "skipped", "Add train.compile=true to try it.")

        if has_data:
            timed = plan.config.changed("train", compile=False)
            speed = training_check.measure_training_speed(Store.open(plan.store), timed, ranks)
            recorder.update(**speed)
            recorder.add_check("speed", "ok", _SPEED_MESSAGE.format(**speed))


def _describe_hardware(ranks: Ranks, config: Config) -> dict[str, Any]:
    """Return this rank's host, device, driver, free memory, precision and torch version."""
    is_gpu = ranks.device.type == "cuda"
    return {
        "host": socket.gethostname(),
        "device": str(ranks.device),
        "name": describe_device(ranks.device),
        "capability": torch.cuda.get_device_capability(ranks.device) if is_gpu else None,
        "driver": driver_version(),
        "free_gb": round(free_memory(ranks.device, ranks.local_count) / 1e9, 1),
        "precision": dtype_name(choose_dtype(config.train.precision, ranks.device)),
        "cores": usable_cores(),
        "torch": torch.__version__,
    }


def _check_device(ranks: Ranks, config: Config, dtype: torch.dtype) -> str:
    """Check that this rank has fallen back neither to the CPU nor to another rank's precision."""
    if ranks.device.type == "cpu" and visible_gpus() and config.train.device != "cpu":
        raise UserError("The node has GPUs that torch cannot use, so torch fell back to the CPU.")
    if choose_dtype(config.train.precision, ranks.device) != dtype:
        raise UserError(
            f"This rank fell back to {dtype_name(dtype)} to match other ranks' hardware. Ask for "
            "one kind of GPU with `gpu_type` or `constraint`, or set train.precision."
        )
    return f"Every rank computes on {ranks.device.type} in {dtype_name(dtype)}."


def _check_store_readable(path: Path) -> str:
    """Check that the first and the last training sample of a store can be read."""
    reader = ShardReader(Store.open(path))
    for number in (0, len(reader) - 1):
        reader[number]
    return f"Read {path}."


def _check_mlflow(config: Config) -> str:
    """Check that MLflow can be reached, unless tracking is turned off."""
    if not config.tracking.enabled:
        return "Tracking is turned off."
    from srdbm_dist.tracking.client import check_mlflow

    return check_mlflow(config.tracking)


def _compare_steps(
    expected: np.ndarray, uninterrupted: np.ndarray, resumed: np.ndarray, dtype: torch.dtype
) -> str:
    """Check that training steps match a CPU reference, and that a resumed run repeats them.

    Args:
        expected: The loss and gradient norm of each step in float32 on a CPU, of shape (steps, 2).
        uninterrupted: The same figures from the devices under test.
        resumed: The figures of the last steps, repeated from a checkpoint.
        dtype: The precision under test, which sets the tolerances.

    Returns:
        A description of the largest relative differences.

    Raises:
        SrdbmError: If a difference exceeds its tolerance.
    """
    loss_error, norm_error = np.abs(uninterrupted / expected - 1).max(0)
    text = (
        f"Losses are within {loss_error:.2%} of float32's on a CPU, "
        f"and gradient norms within {norm_error:.2%}."
    )
    if not (loss_error <= _TOLERANCES[dtype][0] and norm_error <= _TOLERANCES[dtype][1]):
        raise SrdbmError(f"{text} That is too far for {dtype_name(dtype)}.")
    if not np.allclose(resumed, uninterrupted[-len(resumed) :], _RESUME_TOLERANCE, 0):
        raise SrdbmError(f"{text} But resuming from a checkpoint gave different results.")
    return f"{text} Saving and resuming work."


def _check_compilation(device: torch.device, dtype: torch.dtype) -> str:
    """Check that torch.compile compiles a small 3D block, and leaves its gradients nearly equal."""
    from torch._dynamo.utils import counters

    block = Residual3d(8)
    for weights in block.parameters():
        torch.nn.init.normal_(weights, std=0.1)
    network, x = MixedPrecision(block.to(device), dtype), torch.randn(2, 8, 6, 6, 6).to(device)

    def gradient() -> torch.Tensor:
        return torch.autograd.grad(network(x.requires_grad_()).square().sum(), x)[0]

    eager, graphs_before = gradient(), counters["stats"]["unique_graphs"]
    compile_blocks(block)
    compiled = gradient()
    if counters["stats"]["unique_graphs"] == graphs_before:
        raise SrdbmError("torch.compile fell back to running the block uncompiled.")
    if not (compiled - eager).norm() <= _COMPILED_TOLERANCE * eager.norm():
        raise SrdbmError("A compiled block gives different gradients from the uncompiled block.")
    return "A compiled block agrees with the uncompiled block."


def measure_link_gbps(ranks: Ranks) -> float:
    """Time an all-reduce across all ranks, and return the speed of their link in Gbit/s.

    The speed assumes a ring all-reduce, and is 0 for a single rank.

    Raises:
        SrdbmError: If the all-reduce gives a wrong sum.
    """
    for _ in range(2):  # the first round also sets the connections up
        values = torch.full((ELEMENTS,), ranks.index + 1.0, device=ranks.device)
        ranks.wait_for_all()
        started = time.perf_counter()
        if ranks.count > 1:
            dist.all_reduce(values)
        ranks.wait_for_all()
        seconds = time.perf_counter() - started
    if not (values == ranks.count * (ranks.count + 1) / 2).all():
        raise SrdbmError(f"The all-reduce gave a wrong sum on rank {ranks.index}.")
    return 8 * values.nbytes * 2 * (ranks.count - 1) / ranks.count / seconds / 1e9
