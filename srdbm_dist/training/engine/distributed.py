"""The processes of one run, and the small messages between them."""

import errno
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.errors import SrdbmError, UserError
from srdbm_dist.models.runtime.devices import choose_device, describe_device
from srdbm_dist.training.engine import watchdog
from srdbm_dist.utils.console import log
from srdbm_dist.utils.system import LOOPBACK, keep_freed_memory

T = TypeVar("T")

_NEVER = timedelta(days=24)  # as milliseconds, about the most that 32 bits hold
_DEFAULT_TIMEOUTS = ("default_pg_timeout", "default_pg_nccl_timeout")


@dataclass(frozen=True)
class Ranks:
    """Messages go over a CPU group of their own, so sending one never waits for the GPU."""

    index: int
    count: int
    local_index: int
    local_count: int
    device: torch.device
    messages: Any = None

    @property
    def is_main(self) -> bool:
        return self.index == 0

    @property
    def node(self) -> int:
        return self.index // self.local_count

    def gather(self, value: T) -> list[T]:
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count
        dist.all_gather_object(values, value, group=self.messages)
        return values

    def largest(self, *numbers: float) -> list[float]:
        values = torch.tensor(numbers, dtype=torch.float64)
        if self.count > 1:
            dist.all_reduce(values, dist.ReduceOp.MAX, group=self.messages)
        return values.tolist()

    def wait_for_device(self) -> None:
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)

    def wait_for_all(self) -> None:
        self.wait_for_device()
        self.largest(0)

    def on_main(self, action: Callable[[], T]) -> T:
        """Runs `action` on rank 0. Every rank gets its result, or its explained failure."""
        outcome: Any = None
        if self.is_main:
            try:
                outcome = action()
            except SrdbmError as error:
                outcome = error
        outcome = self.gather(outcome)[0]
        if isinstance(outcome, SrdbmError):
            raise outcome
        return outcome


@contextmanager
def joined(config: TrainConfig) -> Iterator[Ranks]:
    """Joins the ranks that torch's usual variables describe, under the watchdog.

    Without those variables, runs alone.
    """
    watchdog.feed(config.stall_seconds)
    try:
        with _without_timeouts(), _connected(config) as ranks:
            yield ranks
    finally:
        watchdog.dismiss()


@contextmanager
def _without_timeouts() -> Iterator[None]:
    """torch's would count a suspension too. DeepSpeed's own groups take these defaults."""
    defaults = dist.distributed_c10d
    before = {name: getattr(defaults, name, None) for name in _DEFAULT_TIMEOUTS}
    vars(defaults).update(dict.fromkeys(before, _NEVER))
    try:
        yield
    finally:
        vars(defaults).update(before)


@contextmanager
def _connected(config: TrainConfig) -> Iterator[Ranks]:
    index, count = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    local_index = int(os.environ.get("LOCAL_RANK", 0))
    local_count = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    device = _bind_device(config, local_index, local_count)
    name = describe_device(device)
    log.info("Rank %d of %d: %s, %s (%s)", index, count, socket.gethostname(), device, name)
    if count == 1 and config.engine == "ddp":
        yield Ranks(0, 1, 0, 1, device)
        return

    dist.init_process_group(
        "nccl" if device.type == "cuda" else "gloo",
        store=_rendezvous(index, count),
        rank=index,
        world_size=count,
        timeout=_NEVER,
        device_id=device if device.type == "cuda" else None,
    )
    messages = dist.new_group(backend="gloo", timeout=_NEVER)
    all_are_here = count == 1
    try:
        yield Ranks(index, count, local_index, local_count, device, messages)
        all_are_here = True
    finally:
        if all_are_here:  # closing a group can wait for ever on a rank that is gone
            dist.destroy_process_group()


def _bind_device(config: TrainConfig, local_index: int, local_count: int) -> torch.device:
    gpus = torch.cuda.device_count() if config.device != "cpu" and torch.cuda.is_available() else 0
    if 0 < gpus < local_count:
        raise UserError(
            f"{local_count} ranks share a node where each sees {gpus} GPUs. "
            "Use one rank a GPU, and request GPUs per node rather than per task."
        )
    keep_freed_memory()
    return choose_device(config.device, "train.device", local_index)


def _rendezvous(index: int, count: int) -> dist.Store | None:
    """None leaves it to torch, whose store listens on every interface."""
    if count == 1:
        return dist.HashStore()
    if os.environ["MASTER_ADDR"] != LOOPBACK or "TORCHELASTIC_RUN_ID" in os.environ:
        return None
    port = int(os.environ["MASTER_PORT"])
    listener = _listen_on(port) if index == 0 else None
    return dist.TCPStore(LOOPBACK, port, count, index == 0, _NEVER, master_listen_fd=listener)


def _listen_on(port: int) -> int:
    try:
        return socket.create_server((LOOPBACK, port)).detach()
    except OSError as error:
        if error.errno in (errno.EADDRINUSE, errno.EACCES):
            cure = (
                "Run the command again, with another `port` in the site profile or MASTER_PORT if "
                "you set one."
            )
        elif error.errno == errno.EADDRNOTAVAIL:
            cure = f"Bring up this machine's loopback interface ({LOOPBACK}), or use one rank."
        else:
            cure = "Check this machine's limits and network settings, or use one rank."
        raise UserError(
            f"The ranks cannot meet on port {port}: {os.strerror(error.errno or 0)}. {cure}"
        ) from None
