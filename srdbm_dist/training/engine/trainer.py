"""A method's networks, optimisers and data, assembled to take steps."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from srdbm_dist.config.schema import Config
from srdbm_dist.methods import build_method
from srdbm_dist.methods.protocol import GENERATOR, Method, Network
from srdbm_dist.networks.precision import MixedPrecision, choose_dtype
from srdbm_dist.networks.tuning import freeze
from srdbm_dist.store.cohort import Store
from srdbm_dist.store.shards import ShardReader
from srdbm_dist.training.engine.accelerator import accelerated
from srdbm_dist.training.engine.learner import Learner, State, under
from srdbm_dist.training.engine.micro_batch import choose_micro_batch
from srdbm_dist.training.engine.node_copy import staged_shards
from srdbm_dist.training.engine.ranks import Ranks
from srdbm_dist.training.loop.schedule import Progress
from srdbm_dist.training.stream.loader import MicroBatches, load_steps
from srdbm_dist.training.stream.order import BatchLayout
from srdbm_dist.training.stream.slabs import SlabExamples
from srdbm_dist.training.stream.slices import SliceExamples

_HISTORY = "history"


@dataclass(frozen=True)
class Trainer:
    method: Method
    learners: dict[str, Learner]
    pretrained: dict[str, Network]
    ranks: Ranks
    batches: Iterator[MicroBatches]
    samples: int
    dtype: torch.dtype
    micro_batch: int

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
        if self.method.history:
            self.method.history.end_step(self.ranks.gather)
        return results

    def state(self) -> State:
        """Every rank must call this."""
        state = {
            f"{part}/{name}": value
            for part, learner in self.learners.items()
            for name, value in learner.state().items()
        }
        if self.method.history:
            state[_HISTORY] = self.method.history.images.clone()
        return state

    def generator_weights(self) -> State:
        """The averaged weights, as they are exported. Every rank must call this."""
        prefix, weights = self.method.generator_prefix, self.learners[GENERATOR].averaged_weights()
        return {k.removeprefix(prefix): v for k, v in weights.items() if k.startswith(prefix)}


def seeded_networks(method: Method, seed: int) -> dict[str, nn.Module]:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return method.build_networks()


@contextmanager
def assembled(
    store: Store,
    config: Config,
    ranks: Ranks,
    saved: State | None = None,
    progress: Progress | None = None,
) -> Iterator[Trainer]:
    train, progress = config.train, progress or Progress()
    method = build_method(config.method, config.network, config.data.factor)
    dtype = choose_dtype(train.precision, ranks.device)
    with ExitStack() as stack:
        reader = ShardReader(store, stack.enter_context(staged_shards(store, train, ranks)))
        kind = SliceExamples if method.slab_margin is None else SlabExamples
        examples = kind(store, reader, method, config)
        micro_batch = choose_micro_batch(config, ranks, examples, dtype, progress.micro_batch)
        layout = BatchLayout(train.global_batch, micro_batch, ranks.count)
        accelerator = stack.enter_context(accelerated(train, ranks, layout))
        learners = {
            part: Learner(network, accelerator, train, dtype, under(part, saved or {}))
            for part, network in seeded_networks(method, config.seed).items()
        }
        pretrained: dict[str, Network] = {
            name: MixedPrecision(freeze(network.to(ranks.device), dtype), dtype)
            for name, network in method.build_frozen().items()
        }
        if method.history and saved:
            method.history.images = saved[_HISTORY].clone()
        del saved
        steps = load_steps(
            examples, layout, ranks.index, progress.step, train.workers, ranks.device
        )
        batches = stack.enter_context(closing(steps))
        yield Trainer(
            method, learners, pretrained, ranks, batches, len(examples), dtype, micro_batch
        )
