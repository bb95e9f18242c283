"""The job behind `srdbm doctor`: on every rank, a little of all that training will do there.

The smallest job that shows whether ranks on several nodes can work together, and how fast.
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
from srdbm_dist.training.engine.distributed import Ranks, joined
from srdbm_dist.utils.files import write_json
from srdbm_dist.utils.system import usable_cores, visible_gpus

# How far losses and gradient norms may be from a CPU's, as shares. A GPU's float32 convolutions
# round to ten bits, and a few steps magnify any rounding.
_TOLERANCES = {torch.float32: (0.01, 0.1), torch.float16: (0.01, 0.15), torch.bfloat16: (0.03, 0.3)}
_COMPILED_TOLERANCE = 0.05
_RESUME_TOLERANCE = 1e-3
_SPEED = "{samples_per_second:.1f} samples/s, waiting for data {data_wait_share:.0%} of the time."


@dataclass(frozen=True)
class Acceptance:
    """`config` is the recipe whose speed is measured, on `store`."""

    result: Path
    phantoms: Path
    store: Path
    config: Config


class _Record:
    """Written after every check, so that a crash in one leaves the others."""

    def __init__(self, path: Path, ranks: Ranks) -> None:
        self._path, self._ranks = path, ranks
        self._content: dict[str, Any] = {"checks": []}

    def update(self, **facts: Any) -> None:
        self._content |= facts
        self._ranks.on_main(lambda: write_json(self._path, self._content))

    def note(self, topic: str, verdict: str, text: str) -> None:
        check = {"topic": topic, "verdict": verdict, "text": text}
        self.update(checks=[*self._content["checks"], check])

    def on_each_rank(self, topic: str, check: Callable[[], str]) -> bool:
        """For a check without collectives, whose failure on one rank leaves the others free."""
        try:
            own = True, check()
        except Exception as error:
            own = False, f"Rank {self._ranks.index}: {describe(error)}"
        is_well, text = min(self._ranks.gather(own))
        self.note(topic, "ok" if is_well else "PROBLEM", text)
        return is_well


def accept(plan: Acceptance) -> None:
    train, phantoms = plan.config.train, Store.open(plan.phantoms)
    count = int(os.environ.get("WORLD_SIZE", 1))
    trial = partial(training_check.trial_config, store=phantoms, like=train, ranks=count)
    expected = {
        name: training_check.reference_steps(phantoms, trial(name))
        for name in training_check.RECIPES
    }
    # Under ZeRO even one rank gets a process group, which the engines then share.
    with joined(train.model_copy(update={"engine": "zero1"})) as ranks:
        record = _Record(plan.result, ranks)
        dtype = common_dtype(ranks.gather(choose_dtype(train.precision, ranks.device)))
        record.update(ranks=ranks.gather(_hardware(ranks, plan.config)))
        record.on_each_rank("devices", partial(_check_device, ranks, plan.config, dtype))
        record.update(link_gbps=(gbps := link_gbps(ranks)), backend=dist.get_backend())
        link = f" Link speed: {gbps:.1f} Gbit/s, for `srdbm scale --link-gbps`." if gbps else ""
        record.note(
            "network",
            "ok",
            f"All-reduce over {count} ranks is correct ({dist.get_backend()}).{link}",
        )
        has_data = record.on_each_rank("store", partial(_read_store, plan.store))
        has_data &= record.on_each_rank("weights", lambda: f"Read {require_weights()}.")
        record.on_each_rank("tracking", partial(_reach_mlflow, plan.config))

        for recipe, engine in [("srdbm-small", "ddp"), *(("fast", e) for e in get_args(Engine))]:
            topic = engine if recipe == "fast" else "U-Net"
            if engine != "ddp" and not all(map(find_spec, ("deepspeed", "transformers"))):
                record.note(topic, "skipped", "DeepSpeed is not installed.")
                continue
            checkpoints = plan.result.with_name("trial-checkpoints")
            steps = training_check.steps_and_resumed(
                phantoms, trial(recipe, engine=engine), ranks, checkpoints
            )
            record.on_each_rank(topic, partial(_compare, expected[recipe], *steps, dtype))

        if train.compile if "compile" in train.model_fields_set else ranks.device.type == "cuda":
            watchdog.feed(train.stall_seconds * watchdog.COMPILE_ALLOWANCE)
            record.on_each_rank("compile", partial(_compile_block, ranks.device, dtype))
        else:
            record.note("compile", "skipped", "Add train.compile=true to try it.")

        if has_data:
            timed = plan.config.changed("train", compile=False)
            speed = training_check.speed(Store.open(plan.store), timed, ranks)
            record.update(**speed)
            record.note("speed", "ok", _SPEED.format(**speed))


def _hardware(ranks: Ranks, config: Config) -> dict[str, Any]:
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
    if ranks.device.type == "cpu" and visible_gpus() and config.train.device != "cpu":
        raise UserError("It has GPUs that torch cannot use, and fell back to the CPU.")
    if choose_dtype(config.train.precision, ranks.device) != dtype:
        raise UserError(
            f"It fell back to {dtype_name(dtype)} for the sake of other hardware. Ask for one kind "
            "with `gpu_type` or `constraint`, or set train.precision."
        )
    return f"Every rank computes on {ranks.device.type} in {dtype_name(dtype)}."


def _read_store(path: Path) -> str:
    reader = ShardReader(Store.open(path))
    for number in (0, len(reader) - 1):
        reader[number]
    return f"Read {path}."


def _reach_mlflow(config: Config) -> str:
    if not config.tracking.enabled:
        return "It is turned off."
    from srdbm_dist.tracking.client import reach

    return reach()


def _compare(expected: np.ndarray, whole: np.ndarray, again: np.ndarray, dtype: torch.dtype) -> str:
    loss, norm = np.abs(whole / expected - 1).max(0)
    text = f"Losses are within {loss:.2%} of float32's on a CPU, and gradient norms {norm:.2%}."
    if not (loss <= _TOLERANCES[dtype][0] and norm <= _TOLERANCES[dtype][1]):
        raise SrdbmError(f"{text} That is too far for {dtype_name(dtype)}.")
    if not np.allclose(again, whole[-len(again) :], _RESUME_TOLERANCE, 0):
        raise SrdbmError(f"{text} But a resumed run took other steps.")
    return f"{text} It saves and resumes."


def _compile_block(device: torch.device, dtype: torch.dtype) -> str:
    from torch._dynamo.utils import counters

    block = Residual3d(8)
    for weights in block.parameters():
        torch.nn.init.normal_(weights, std=0.1)
    network, x = MixedPrecision(block.to(device), dtype), torch.randn(2, 8, 6, 6, 6).to(device)

    def gradient() -> torch.Tensor:
        return torch.autograd.grad(network(x.requires_grad_()).square().sum(), x)[0]

    plain, graphs = gradient(), counters["stats"]["unique_graphs"]
    compile_blocks(block)
    compiled = gradient()
    if counters["stats"]["unique_graphs"] == graphs:
        raise SrdbmError("torch.compile fell back to running the block as it is.")
    if not (compiled - plain).norm() <= _COMPILED_TOLERANCE * plain.norm():
        raise SrdbmError("A compiled block gives other gradients than the plain one.")
    return "A compiled block agrees with the plain one."


ELEMENTS = 2**24


def link_gbps(ranks: Ranks) -> float:
    """0 for one rank. Raises if the sum is wrong."""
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
