"""Set-up of `torch.distributed` for training, and small control messages between the ranks."""

import errno
import os
import socket
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.errors import SrdbmError, UserError
from srdbm_dist.jobs.rendezvous import interface_towards, is_loopback, source_address
from srdbm_dist.models.runtime.devices import choose_device, describe_device
from srdbm_dist.training.engine import watchdog
from srdbm_dist.utils.console import log
from srdbm_dist.utils.system import LOOPBACK, keep_freed_memory

T = TypeVar("T")

_NO_TIMEOUT = timedelta(days=24)  # about the most milliseconds that 32 bits can hold
_DEFAULT_TIMEOUTS = ("default_pg_timeout", "default_pg_nccl_timeout")


@dataclass(frozen=True)
class Ranks:
    """This process's place among the training processes, with collective calls between them.

    Control messages go over a separate CPU (Gloo) group, so sending one never waits for the GPU.

    Attributes:
        index: This process's global rank.
        count: The number of ranks on all nodes.
        local_index: This process's rank within its node.
        local_count: The number of ranks on this node.
        device: The device that this rank computes on.
        control_group: The Gloo process group, or None for a single rank under DDP.
    """

    index: int
    count: int
    local_index: int
    local_count: int
    device: torch.device
    messages: Any = None

    @property
    def is_main(self) -> bool:
        """Whether this process is rank 0, which writes the run's files."""
        return self.index == 0

    @property
    def node(self) -> int:
        """The index of the node that this rank runs on, counted from 0."""
        return self.index // self.local_count

    def gather(self, value: T) -> list[T]:
        """Collect one picklable value from every rank, and return the list on all ranks."""
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count
        dist.all_gather_object(values, value, group=self.messages)
        return values

    def all_reduce_max(self, *numbers: float) -> list[float]:
        """Return the maximum over all ranks of each given number, in a collective call."""
        values = torch.tensor(numbers, dtype=torch.float64)
        if self.count > 1:
            dist.all_reduce(values, dist.ReduceOp.MAX, group=self.messages)
        return values.tolist()

    def wait_for_device(self) -> None:
        """Wait until this rank's GPU has finished its queued work. On a CPU, do nothing."""
        if self.device.type == "cuda":
            torch.cuda.synchronize(self.device)

    def wait_for_all(self) -> None:
        """Wait until every rank has reached this barrier and finished its queued GPU work."""
        self.wait_for_device()
        self.all_reduce_max(0)

    def run_on_main(self, action: Callable[[], T]) -> T:
        """Run a function on rank 0 only, and return its result on every rank.

        Every rank must call this method. If `action` raises an `SrdbmError`, every rank raises that
        error.
        """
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
def init_process_group(config: TrainConfig) -> Iterator[Ranks]:
    """Join the distributed process group and start the hang watchdog, as a context manager.

    The group is described by torch's usual variables, such as `RANK` and `WORLD_SIZE`. Without
    those variables, the process runs as a single rank.

    Yields:
        This process's rank and device, with collective calls to the other ranks.

    Raises:
        UserError: If the node has fewer GPUs than ranks, if `train.device` cannot be used, or if
            rank 0 cannot listen on the rendezvous port.
    """
    watchdog.reset_watchdog(config.stall_seconds)
    try:
        with _without_timeouts(), _connect_ranks(config) as ranks:
            yield ranks
    finally:
        watchdog.stop_watchdog()


@contextmanager
def _without_timeouts() -> Iterator[None]:
    """Disable torch's default time-outs for process groups, within a context.

    The time-outs would also count the time during which Slurm suspends a job, so the watchdog
    detects hangs instead. The defaults matter because DeepSpeed creates its groups with them.
    """
    defaults = dist.distributed_c10d
    previous = {name: getattr(defaults, name, None) for name in _DEFAULT_TIMEOUTS}
    vars(defaults).update(dict.fromkeys(previous, _NO_TIMEOUT))
    try:
        yield
    finally:
        vars(defaults).update(previous)


@contextmanager
def _connect_ranks(config: TrainConfig) -> Iterator[Ranks]:
    """Choose this rank's device and create the process groups, as a context manager."""
    index, count = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
    local_index = int(os.environ.get("LOCAL_RANK", 0))
    local_count = int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    device = _bind_device(config, local_index, local_count)
    name = describe_device(device)
    log.info("Rank %d of %d: %s, %s (%s)", index, count, socket.gethostname(), device, name)
    if count == 1 and config.engine == "ddp":
        yield Ranks(0, 1, 0, 1, device)
        return

    store = _rendezvous_store(index, count)
    if count > 1:
        _choose_gloo_interface(store, index, count)
    dist.init_process_group(
        "nccl" if device.type == "cuda" else "gloo",
        store=store,
        rank=index,
        world_size=count,
        timeout=_NO_TIMEOUT,
        device_id=device if device.type == "cuda" else None,
    )
    messages = dist.new_group(backend="gloo", timeout=_NO_TIMEOUT)
    can_close_group = count == 1
    try:
        yield Ranks(index, count, local_index, local_count, device, messages)
        can_close_group = True
    finally:
        if can_close_group:  # closing a group can wait for ever on a rank that is gone
            dist.destroy_process_group()


def _bind_device(config: TrainConfig, local_index: int, local_count: int) -> torch.device:
    """Choose this rank's device, and refuse a node that has more ranks than visible GPUs."""
    gpus = torch.cuda.device_count() if config.device != "cpu" and torch.cuda.is_available() else 0
    if 0 < gpus < local_count:
        raise UserError(
            f"{local_count} ranks share a node where each sees {gpus} GPUs. "
            "Use one rank per GPU, and request GPUs per node rather than per task."
        )
    keep_freed_memory()
    return choose_device(config.device, "train.device", local_index)


def _rendezvous_store(index: int, count: int) -> dist.Store:
    """Return the key-value store through which the ranks meet.

    torch's default store listens on every network interface. Ranks that meet on the loopback
    address get a store that listens only there.
    """
    if count == 1:
        return dist.HashStore()
    if os.environ["MASTER_ADDR"] != LOOPBACK or "TORCHELASTIC_RUN_ID" in os.environ:
        store, _, _ = next(dist.rendezvous("env://", index, count, timeout=_NO_TIMEOUT))
        store.set_timeout(_NO_TIMEOUT)
        return dist.PrefixStore("srdbm", store)  # torchrun keeps its own keys in the same store
    port = int(os.environ["MASTER_PORT"])
    listener = _listen_on(port) if index == 0 else None
    return dist.TCPStore(LOOPBACK, port, count, index == 0, _NO_TIMEOUT, master_listen_fd=listener)


def _choose_gloo_interface(store: dist.Store, index: int, count: int) -> None:
    """Set GLOO_SOCKET_IFNAME, unless it is set, to an interface that the other ranks can reach.

    By default, Gloo takes the interface that the host's own name resolves to, which is often the
    loopback. Each rank takes its route to rank 0 instead. On rank 0's host that route may be the
    loopback too, so the ranks there take the route to a rank on another host, if there is one.
    """
    peer = os.environ["MASTER_ADDR"]
    store.set(f"address/{index}", source_address(peer))
    if is_loopback(peer):
        addresses = (store.get(f"address/{rank}").decode() for rank in range(count))
        peer = next((address for address in addresses if not is_loopback(address)), peer)
    with suppress(OSError, StopIteration):  # without a route, let Gloo choose
        os.environ.setdefault("GLOO_SOCKET_IFNAME", interface_towards(peer))


def _listen_on(port: int) -> int:
    """Open a listening socket on a loopback port, and return its file descriptor."""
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
