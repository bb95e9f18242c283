"""The trainer, which combines a method's networks, optimisers and data loader to take steps."""

import itertools
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import Precision
from srdbm_dist.data.store.contents import Store
from srdbm_dist.data.store.shards import ShardReader
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.models.card import WEIGHTS
from srdbm_dist.models.factory import build_method
from srdbm_dist.models.methods.base import GENERATOR, Method
from srdbm_dist.models.methods.losses import build_extra_losses
from srdbm_dist.models.runtime.performance import optimise_for_inference
from srdbm_dist.models.runtime.precision import (
    MixedPrecision,
    choose_dtype,
    common_dtype,
    dtype_name,
)
from srdbm_dist.training.datasets.any_spacing import AnySpacingDataset
from srdbm_dist.training.datasets.any_spacing_on_host import HostAnySpacingDataset
from srdbm_dist.training.datasets.loader import (
    DataWaitTimer,
    MicroBatches,
    load_steps,
    worker_count,
)
from srdbm_dist.training.datasets.sample_order import BatchLayout
from srdbm_dist.training.datasets.slabs import SlabDataset
from srdbm_dist.training.datasets.slices import SliceDataset
from srdbm_dist.training.engine.accelerator import create_accelerator
from srdbm_dist.training.engine.distributed import Ranks
from srdbm_dist.training.engine.micro_batch import choose_micro_batch
from srdbm_dist.training.engine.optimizer import (
    NetworkOptimizer,
    State,
    entries_with_prefix,
    prepare_network,
)
from srdbm_dist.training.engine.shard_staging import stage_shards
from srdbm_dist.training.engine.trial_pass import count_sample_flops
from srdbm_dist.training.first_stage import locate_first_stage
from srdbm_dist.utils.console import log


@dataclass(frozen=True)
class Trainer:
    """One rank's networks, optimisers and stream of batches, ready to take training steps.

    Create a trainer with `build_trainer`.

    Attributes:
        method: The super-resolution method, which defines the losses.
        optimisers: Each trainable network with its optimiser, by name and in stepping order.
        pretrained: The frozen networks that the losses need, such as LPIPS, by name.
        ranks: The processes that train together.
        batches: An endless iterator over this rank's micro-batches for each step.
        sample_count: The number of training samples in an epoch.
        dtype: The autocast precision, which is the same on all ranks.
        micro_batch: The most samples that a rank processes at once.
        data_wait: The total time spent waiting for the data loader.
        sample_flops: The floating-point operations of training on one sample. Only rank 0 counts
            them, and it is None on other ranks and if counting failed.
        step_seeds: A seed of torch's generator for each coming step, if a user's code may draw
            from that generator, as dropout does. None otherwise.
    """

    method: Method
    optimizers: dict[str, NetworkOptimizer]
    pretrained: dict[str, nn.Module]
    ranks: Ranks
    batches: Iterator[MicroBatches]
    dataset: int
    dtype: torch.dtype
    micro_batch: int
    data_wait: DataWaitTimer
    sample_flops: int | None = None
    step_seeds: Iterator[int] | None = None

    def step(self, batches: MicroBatches, learning_rate: float, ema_decay: float) -> State:
        """Take one optimiser step for each network in turn, with the other networks frozen.

        Every rank must call this method.

        Args:
            batches: This rank's micro-batches for the step, from `next(trainer.batches)`.
            learning_rate: The learning rate for this step.
            ema_decay: The decay of the weights' moving average for this step.

        Returns:
            This rank's contribution to each loss term and gradient norm, to be summed over ranks.
            For a network other than the generator, the keys start with the network's name.
        """
        if self.step_seeds:
            torch.manual_seed(next(self.step_seeds))
        results: dict[str, Tensor] = {}
        for part, optimiser in self.optimizers.items():
            with ExitStack() as frozen_networks:
                networks = self.pretrained | {
                    name: candidate.network
                    if candidate is optimiser
                    else frozen_networks.enter_context(candidate.frozen())
                    for name, candidate in self.optimizers.items()
                }
                losses = partial(self.method.losses, part, networks)
                terms = optimiser.step(losses, batches, learning_rate, ema_decay)
            prefix = "" if part == GENERATOR else f"{part}_"
            results |= {prefix + name: value for name, value in terms.items()}
        self.method.end_step(self.ranks.gather)
        return results

    def state(self) -> State:
        """Return all tensors for a checkpoint: each network's training state and `method.memory`.

        Every rank must call this method.
        """
        state = {
            f"{part}/{name}": value
            for part, optimiser in self.optimizers.items()
            for name, value in optimiser.state().items()
        }
        return state | {name: value.clone() for name, value in self.method.memory.items()}

    def generator_weights(self) -> State:
        """Return the moving average of the generator's weights, as the state dict to be exported.

        Every rank must call this method.
        """
        prefix = self.method.generator_prefix
        weights = self.optimizers[GENERATOR].averaged_weights()
        return {k.removeprefix(prefix): v for k, v in weights.items() if k.startswith(prefix)}


def build_dataset(
    method: Method, store: Store, reader: ShardReader, config: Config
) -> SliceDataset | SlabDataset:
    """Build the training data set that a method needs: 2D slices, 3D slabs or any-spacing slabs."""
    if method.description.draws_acquisitions:
        kind = AnySpacingDataset if config.acquisition.on_device else HostAnySpacingDataset
        return kind(store, reader, method, config)
    slices_or_slabs = SlabDataset if method.description.slabs else SliceDataset
    return slices_or_slabs(store, reader, method, config)


def build_seeded_networks(method: Method, config: Config) -> dict[str, nn.Module]:
    """Build a method's trainable networks, with initial weights that depend only on the seed.

    torch's global random state is left unchanged.
    """
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        return method.build_networks(Degradation.by_factor(config.data.factor, config.data.kernel))


def build_training_networks(
    method: Method,
    config: Config,
    device: torch.device,
    dtype: torch.dtype,
    parent: Path | None = None,
) -> dict[str, MixedPrecision]:
    """Build a method's networks on the device, with their initial weights, ready for training.

    Args:
        method: The method whose networks are built.
        config: The run's settings. A `train.first_stage` model is loaded and frozen.
        device: The device to put the networks on.
        dtype: The autocast precision.
        parent: The folder of a model to fine-tune, whose weights the generator starts from.

    Returns:
        The networks by name, each in a mixed-precision wrapper.
    """
    networks = build_seeded_networks(method, config)
    if parent:
        generator = networks[GENERATOR].get_submodule(method.generator_prefix.rstrip("."))
        generator.load_state_dict(load_file(parent / WEIGHTS))
    if config.train.first_stage:
        _load_frozen_first_stage(networks[GENERATOR], config.train.first_stage)
    return {
        part: prepare_network(
            network.to(device), config.train, dtype, is_users=method.has_user_networks
        )
        for part, network in networks.items()
    }


def build_loss_networks(
    method: Method, device: torch.device, dtype: torch.dtype
) -> dict[str, nn.Module]:
    """Build the frozen modules of a method's losses: pretrained networks and `method.losses`."""
    networks: dict[str, nn.Module] = {}
    for name, network in method.build_frozen().items():
        frozen = network.to(device).eval().requires_grad_(False)
        if type(network).__module__.startswith("srdbm_dist."):
            frozen = optimise_for_inference(frozen, dtype)
        networks[name] = MixedPrecision(frozen, dtype)
    return networks | {name: loss.to(device) for name, loss in build_extra_losses(method).items()}


def _load_frozen_first_stage(network: nn.Module, model: str) -> None:
    """Load a trained model's weights into all parameters outside the refiner, and freeze them."""
    with locate_first_stage(model) as folder:
        trained = load_file(folder / WEIGHTS)
    for name, weights in network.named_parameters():
        if not name.startswith("refiner."):
            weights.requires_grad_(False).copy_(trained[name])


def _choose_common_dtype(wanted: Precision, ranks: Ranks) -> torch.dtype:
    """Choose one precision for all ranks.

    With mixed GPU types, ranks would otherwise average loss-scaled float16 gradients with unscaled
    bfloat16 ones.
    """
    chosen = set(ranks.gather(choose_dtype(wanted, ranks.device)))
    dtype = common_dtype(chosen)
    if len(chosen) > 1 and ranks.is_main:
        log.warning(
            "The ranks' hardware differs, so train.precision is %s for all.", dtype_name(dtype)
        )
    return dtype


def _step_seeds(seed: int, rank: int, first_step: int) -> Iterator[int]:
    """Yield a seed for each step of a rank, so that a resumed run draws the same random numbers."""
    for step in itertools.count(first_step):
        yield int(np.random.SeedSequence([seed, rank, step]).generate_state(1)[0])


@contextmanager
def build_trainer(
    store: Store,
    config: Config,
    ranks: Ranks,
    saved: State | None = None,
    first_step: int = 0,
    micro_batch: int | None = None,
    parent: Path | None = None,
) -> Iterator[Trainer]:
    """Build a `Trainer` with its networks, optimisers and data loader, as a context manager.

    Every rank must enter the context. On exit, the loader's threads stop and any staged shards are
    deleted.

    Args:
        store: The prepared data set.
        config: The run's settings.
        ranks: The processes that train together.
        saved: The tensors of a checkpoint to resume from, or None to start afresh.
        first_step: The number of steps that the checkpoint had taken.
        micro_batch: The checkpoint's micro-batch size, which `auto` keeps if it still fits.
        parent: The folder of a model to fine-tune.

    Yields:
        This rank's trainer.
    """
    train, method = config.train, build_method(config)
    dtype = _choose_common_dtype(train.precision, ranks)
    networks = build_training_networks(method, config, ranks.device, dtype, parent)
    pretrained = build_loss_networks(method, ranks.device, dtype)
    has_user_code = method.has_user_networks or bool(config.plugins)
    with ExitStack() as stack:
        if has_user_code:  # the steps reseed torch, which the calling program must not notice
            gpus = [ranks.device] if ranks.device.type == "cuda" else []
            stack.enter_context(torch.random.fork_rng(devices=gpus))
        reader = ShardReader(store, stack.enter_context(stage_shards(store, train, ranks)))
        examples, all_networks = build_dataset(method, store, reader, config), pretrained | networks
        micro_batch = choose_micro_batch(train, ranks, method, all_networks, examples, micro_batch)
        layout = BatchLayout(train.global_batch, micro_batch, ranks.count)
        accelerator = stack.enter_context(
            create_accelerator(train, ranks, layout, has_user_code=has_user_code)
        )
        flops = (
            count_sample_flops(method, all_networks, examples, ranks.device)
            if ranks.is_main
            else None
        )
        optimisers = {
            part: NetworkOptimizer(
                network,
                accelerator,
                train,
                entries_with_prefix(part, saved or {}),
                is_users=method.has_user_networks,
            )
            for part, network in networks.items()
        }
        if saved:
            method.memory |= {name: saved[name].clone() for name in method.memory}
        del saved  # frees the checkpoint's tensors
        waiting = DataWaitTimer()
        workers = worker_count(train.workers, ranks.device, ranks.local_count)
        steps = load_steps(
            examples, layout, ranks.index, first_step, workers, ranks.device, waiting
        )
        batches = stack.enter_context(closing(steps))
        yield Trainer(
            method,
            optimisers,
            pretrained,
            ranks,
            batches,
            len(examples),
            dtype,
            micro_batch,
            waiting,
            flops,
            _step_seeds(config.seed, ranks.index, first_step) if has_user_code else None,
        )
