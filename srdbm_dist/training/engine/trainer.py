"""A method's networks, optimisers and data, assembled to take steps."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path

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
from srdbm_dist.models.runtime.performance import freeze
from srdbm_dist.models.runtime.precision import (
    MixedPrecision,
    choose_dtype,
    common_dtype,
    dtype_name,
)
from srdbm_dist.training.datasets.any_spacing import AcquiredExamples
from srdbm_dist.training.datasets.loader import MicroBatches, Waiting, load_steps, worker_count
from srdbm_dist.training.datasets.sample_order import BatchLayout
from srdbm_dist.training.datasets.slabs import SlabExamples
from srdbm_dist.training.datasets.slices import SliceExamples
from srdbm_dist.training.engine.accelerator import accelerated
from srdbm_dist.training.engine.distributed import Ranks
from srdbm_dist.training.engine.micro_batch import choose_micro_batch
from srdbm_dist.training.engine.optimizer import Learner, State, tuned, under
from srdbm_dist.training.engine.shard_staging import node_copy
from srdbm_dist.training.first_stage import first_stage_weights
from srdbm_dist.utils.console import log


@dataclass(frozen=True)
class Trainer:
    method: Method
    learners: dict[str, Learner]
    pretrained: dict[str, nn.Module]
    ranks: Ranks
    batches: Iterator[MicroBatches]
    samples: int
    dtype: torch.dtype
    micro_batch: int
    waiting: Waiting

    def step(self, batches: MicroBatches, learning_rate: float, ema_decay: float) -> State:
        results: dict[str, Tensor] = {}
        for part, learner in self.learners.items():
            with ExitStack() as others:
                networks = self.pretrained | {
                    name: each.network if each is learner else others.enter_context(each.frozen())
                    for name, each in self.learners.items()
                }
                losses = partial(self.method.losses, part, networks)
                terms = learner.step(losses, batches, learning_rate, ema_decay)
            prefix = "" if part == GENERATOR else f"{part}_"
            results |= {prefix + name: value for name, value in terms.items()}
        self.method.end_step(self.ranks.gather)
        return results

    def state(self) -> State:
        """Every rank must call this."""
        state = {
            f"{part}/{name}": value
            for part, learner in self.learners.items()
            for name, value in learner.state().items()
        }
        return state | {name: value.clone() for name, value in self.method.memory.items()}

    def generator_weights(self) -> State:
        """The averaged weights, as they are exported. Every rank must call this."""
        prefix, weights = self.method.generator_prefix, self.learners[GENERATOR].averaged_weights()
        return {k.removeprefix(prefix): v for k, v in weights.items() if k.startswith(prefix)}


def examples_for(
    method: Method, store: Store, reader: ShardReader, config: Config
) -> SliceExamples | SlabExamples:
    slabs = AcquiredExamples if method.description.draws_acquisitions else SlabExamples
    return (slabs if method.description.slabs else SliceExamples)(store, reader, method, config)


def seeded_networks(method: Method, config: Config) -> dict[str, nn.Module]:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(config.seed)
        return method.build_networks(Degradation.by_factor(config.data.factor, config.data.kernel))


def tuned_networks(
    method: Method,
    config: Config,
    device: torch.device,
    dtype: torch.dtype,
    parent: Path | None = None,
) -> dict[str, MixedPrecision]:
    networks = seeded_networks(method, config)
    if parent:
        generator = networks[GENERATOR].get_submodule(method.generator_prefix.rstrip("."))
        generator.load_state_dict(load_file(parent / WEIGHTS))
    if config.train.first_stage:
        _fix_first_stage(networks[GENERATOR], config.train.first_stage)
    return {part: tuned(each.to(device), config.train, dtype) for part, each in networks.items()}


def _fix_first_stage(network: nn.Module, model: str) -> None:
    trained = load_file(first_stage_weights(model))
    for name, weights in network.named_parameters():
        if not name.startswith("refiner."):
            weights.requires_grad_(False).copy_(trained[name])


def _agreed_dtype(wanted: Precision, ranks: Ranks) -> torch.dtype:
    """Or gradients with and without float16's loss scale would be averaged."""
    chosen = set(ranks.gather(choose_dtype(wanted, ranks.device)))
    dtype = common_dtype(chosen)
    if len(chosen) > 1 and ranks.is_main:
        log.warning(
            "The ranks' hardware differs, so train.precision is %s for all.", dtype_name(dtype)
        )
    return dtype


@contextmanager
def assembled(
    store: Store,
    config: Config,
    ranks: Ranks,
    saved: State | None = None,
    first_step: int = 0,
    micro_batch: int | None = None,
    parent: Path | None = None,
) -> Iterator[Trainer]:
    """`saved` and the two after it are a checkpoint's. `parent` is a model to start from."""
    train, method = config.train, build_method(config)
    dtype = _agreed_dtype(train.precision, ranks)
    networks = tuned_networks(method, config, ranks.device, dtype, parent)
    pretrained: dict[str, nn.Module] = {
        name: MixedPrecision(freeze(network.to(ranks.device), dtype), dtype)
        for name, network in method.build_frozen().items()
    }
    with ExitStack() as stack:
        reader = ShardReader(store, stack.enter_context(node_copy(store, train, ranks)))
        examples, every = examples_for(method, store, reader, config), pretrained | networks
        micro_batch = choose_micro_batch(train, ranks, method, every, examples, micro_batch)
        layout = BatchLayout(train.global_batch, micro_batch, ranks.count)
        accelerator = stack.enter_context(accelerated(train, ranks, layout))
        learners = {
            part: Learner(network, accelerator, train, under(part, saved or {}))
            for part, network in networks.items()
        }
        method.memory |= {name: saved[name].clone() for name in method.memory} if saved else {}
        del saved
        waiting, workers = Waiting(), worker_count(train.workers, ranks.device, ranks.local_count)
        steps = load_steps(
            examples, layout, ranks.index, first_step, workers, ranks.device, waiting
        )
        batches = stack.enter_context(closing(steps))
        yield Trainer(
            method, learners, pretrained, ranks, batches, len(examples), dtype, micro_batch, waiting
        )
