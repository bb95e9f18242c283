"""The parameters, operations and memory of a training step, found without computing the step.

The step runs on PyTorch's fake tensors, which have shapes and number formats but no values. So a
network that needs many GPUs can be examined on a login node.
"""

import weakref
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any
from unittest.mock import patch

import torch
from torch import Tensor, nn
from torch._subclasses.fake_tensor import (
    DataDependentOutputException,
    DynamicOutputShapeException,
    FakeTensorMode,
)

from srdbm_dist.config.plugins.importing import explain_plugin_errors
from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.shards import ShardReader
from srdbm_dist.models.baselines.networks import selective_scan
from srdbm_dist.models.baselines.networks.mamba import scan_orders
from srdbm_dist.models.factory import build_method
from srdbm_dist.models.methods import endpoints
from srdbm_dist.models.methods.base import GENERATOR, Method
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.runtime.flops import FlopCounter
from srdbm_dist.training.engine.optimizer import prepare_network
from srdbm_dist.training.engine.trainer import (
    build_dataset,
    build_loss_networks,
    build_seeded_networks,
)
from srdbm_dist.training.engine.trial_pass import run_trial_pass

_PRIMES = (13, 17, 19, 23, 29, 31, 37)
_CPU = torch.device("cpu")


@dataclass(frozen=True)
class Workload:
    """The size of a method's networks, and the work of training them on one sample.

    Attributes:
        parameters: The number of parameters of the exported model.
        trained_bytes: The size of the weights that train, including any discriminator's.
        fixed_bytes: The size of the weights of a frozen first stage.
        pretrained_bytes: The size of the networks of the perceptual losses.
        sample_flops: The floating-point operations of the forward and backward passes.
        sample_traffic: The bytes that the operations of those passes write.
        sample_bytes: The most memory that one sample's activations hold at once.
        pass_bytes: The memory that a pass of any size also holds then, such as rounded weights.
    """

    parameters: int
    trained_bytes: int
    fixed_bytes: int
    pretrained_bytes: int
    sample_flops: float
    sample_traffic: float
    sample_bytes: float
    pass_bytes: float


class _MemoryTracer(FlopCounter):
    """A FLOP counter that also follows the memory of the tensors that the operations create.

    Args:
        samples: The batch size. A tensor is taken to grow with the batch if this number divides
            its size, so the number must divide the size of no weight.
    """

    def __init__(self, samples: int) -> None:
        super().__init__()
        self._samples, self._seen = samples, weakref.WeakSet[torch.UntypedStorage]()
        self._live = {True: 0, False: 0}  # bytes, by whether they grow with the batch
        self.traffic, self.peak = 0, (0, 0)

    def __torch_dispatch__(
        self, func: Any, types: Any, args: Sequence[Any] = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        result = super().__torch_dispatch__(func, types, args, kwargs)
        if not func.is_view:
            for tensor in result if isinstance(result, tuple | list) else [result]:
                if isinstance(tensor, Tensor):
                    self._add(tensor.untyped_storage())
        return result

    def _add(self, storage: torch.UntypedStorage) -> None:
        """Count a storage until it is freed, unless it is counted already."""
        if storage in self._seen:
            return
        self._seen.add(storage)
        size = storage.nbytes()
        grows = size % self._samples == 0
        self._change(grows, size)
        weakref.finalize(storage, self._change, grows, -size)
        self.traffic += size * grows
        if self._live[True] > self.peak[0]:
            self.peak = self._live[True], self._live[False]

    def _change(self, grows: bool, size: int) -> None:
        self._live[grows] += size


class _ScanOutline(torch.autograd.Function):
    """An autograd function with the shapes and the memory of Mamba's scan, but without its loops.

    The loops are 100,000 operations, which would take a minute even without values. For all its
    steps together, the scan writes three tensors of states forward. Backward it holds two, and
    writes six more.
    """

    @staticmethod
    def forward(ctx: Any, drive: Tensor, delta: Tensor, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
        """Return a tensor with the shape of the scan's output."""
        ctx.save_for_backward(drive, delta, a, b, c, drive[0] * b[0])
        for _ in range(3):
            torch.mul(delta, a)
        return drive.sum(4)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        """Return tensors with the shapes of the gradients."""
        drive, delta, a, b, c, _ = ctx.saved_tensors
        for _ in range(6):
            torch.mul(delta, a)
        decays, states = delta * a, delta * a
        results = tuple(map(torch.empty_like, (drive, delta, a, b, c)))
        del decays, states
        return results


def without_scan_loops() -> AbstractContextManager[object]:
    """Replace Mamba's scan by its outline within a `with` block, for tensors without values."""
    return patch.object(selective_scan, "_ChunkedScan", _ScanOutline)


def trace_workload(store: Store, config: Config, dtype: torch.dtype) -> Workload:
    """Find the size and the work of a training step, in the number format `dtype`.

    A user's network, loss or method may need values, as when its shapes or branches depend on them.
    If it fails on fake tensors, it makes a real pass on one sample instead.
    """
    method = build_method(config)
    example = Batch.of([build_dataset(method, store, ShardReader(store), config)(0)]).to(_CPU)
    with torch.random.fork_rng(devices=[]):
        try:
            return _trace_without_values(method, store, config, dtype, example)
        except (DataDependentOutputException, DynamicOutputShapeException):
            pass
        except Exception:
            if not (method.has_user_networks or any(config.method.losses.values())):
                raise
        method = build_method(config)  # the first may have kept fake tensors
        networks = build_seeded_networks(method, config)
        pretrained = build_loss_networks(method, _CPU, dtype)
        with explain_plugin_errors("A training step failed", type(method)):
            return _trace(method, config, dtype, networks, pretrained, example)


def _trace_without_values(
    method: Method, store: Store, config: Config, dtype: torch.dtype, example: Batch
) -> Workload:
    """Trace a pass on fake tensors, for a batch that repeats one sample."""
    pretrained = build_loss_networks(method, _CPU, dtype)
    with torch.device("meta"):
        networks = method.build_networks(store.degradation)
    sizes = [weights.numel() for weights in nn.ModuleDict(networks).parameters()]
    samples = min(_PRIMES, key=lambda prime: sum(size for size in sizes if size % prime == 0))
    repeated = {name: v.expand(samples, *v.shape[1:]).clone() for name, v in example.items()}
    batch = Batch(repeated, [*example.geometries] * samples)
    with _fake_tensors():
        networks = {name: net.to_empty(device=_CPU) for name, net in networks.items()}
        return _trace(method, config, dtype, networks, pretrained, batch)


@contextmanager
def _fake_tensors() -> Iterator[None]:
    """Make all new tensors fake within a `with` block, and leave none of them in a cache."""
    try:
        # Otherwise `numpy()` of a fake tensor would give arbitrary values, and not an error.
        with (
            patch("torch._functorch.config.fake_tensor_allow_unsafe_data_ptr_access", False),
            FakeTensorMode(allow_non_fake_inputs=True),
            without_scan_loops(),
        ):
            yield
    finally:
        endpoints.cubic_matrix.cache_clear()
        scan_orders.cache_clear()


def _trace(
    method: Method,
    config: Config,
    dtype: torch.dtype,
    networks: Mapping[str, nn.Module],
    pretrained: Mapping[str, nn.Module],
    batch: Batch,
) -> Workload:
    """Run a forward and backward pass on a batch, and return the work of one of its samples."""
    if config.train.first_stage:
        for name, weights in networks[GENERATOR].named_parameters():
            weights.requires_grad_(name.startswith("refiner."))
    # The engine is ZeRO only so that the weights keep their layout, which changes no size.
    train = config.train.model_copy(update={"compile": False, "engine": "zero1"})
    wrapped = {
        name: prepare_network(network, train, dtype, is_users=method.has_user_networks)
        for name, network in networks.items()
    }
    samples = len(batch.geometries)
    with _MemoryTracer(samples) as tracer:
        run_trial_pass(method, {**pretrained, **wrapped}, batch)
    exported = networks[GENERATOR].get_submodule(method.generator_prefix.rstrip("."))
    own = list(nn.ModuleDict(networks).parameters())
    return Workload(
        parameters=sum(weights.numel() for weights in exported.parameters()),
        trained_bytes=sum(weights.nbytes for weights in own if weights.requires_grad),
        fixed_bytes=sum(weights.nbytes for weights in own if not weights.requires_grad),
        pretrained_bytes=sum(
            weights.nbytes for weights in nn.ModuleList(pretrained.values()).parameters()
        ),
        sample_flops=tracer.flops / samples,
        sample_traffic=tracer.traffic / samples,
        sample_bytes=tracer.peak[0] / samples,
        pass_bytes=tracer.peak[1],
    )
