"""A method's networks, optimisers and data, assembled to take steps."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor, nn

from srdbm_dist.config.schema import Config
from srdbm_dist.methods import build_method
from srdbm_dist.methods.protocol import GENERATOR, PERCEPTUAL, Method, Network
from srdbm_dist.metrics.lpips import Lpips
from srdbm_dist.networks.precision import MixedPrecision, choose_dtype
from srdbm_dist.store.cohort import Store
from srdbm_dist.store.shards import ShardReader
from srdbm_dist.training.engine import accelerated
from srdbm_dist.training.examples import SliceExamples
from srdbm_dist.training.learner import Learner, State, under
from srdbm_dist.training.loader import MicroBatches, load_steps
from srdbm_dist.training.order import BatchLayout
from srdbm_dist.training.ranks import Ranks
from srdbm_dist.training.slab_examples import SlabExamples
from srdbm_dist.training.staging import staged_shards


@dataclass(frozen=True)
class Trainer:
    method: Method
    learners: dict[str, Learner]
    networks: dict[str, Network]
    batches: Iterator[MicroBatches]
    samples: int
    dtype: torch.dtype

    def step(self, batches: MicroBatches, learning_rate: float, ema_decay: float) -> State:
        results: dict[str, Tensor] = {}
        for part, learner in self.learners.items():
            losses = partial(self.method.losses, part, self.networks)
            prefix = "" if part == GENERATOR else f"{part}_"
            terms = learner.step(losses, batches, learning_rate, ema_decay)
            results |= {prefix + name: value for name, value in terms.items()}
        return results

    def state(self) -> State:
        return {
            f"{part}/{name}": value
            for part, learner in self.learners.items()
            for name, value in learner.state().items()
        }


def seeded_networks(method: Method, seed: int) -> dict[str, nn.Module]:
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed)
        return method.build_networks()


@contextmanager
def assembled(
    store: Store, config: Config, ranks: Ranks, saved: State | None = None, first_step: int = 0
) -> Iterator[Trainer]:
    train = config.train
    layout = BatchLayout(train.global_batch, train.micro_batch, ranks.count)
    method = build_method(config.method, config.network, config.data.factor)
    dtype = choose_dtype(train.precision, ranks.device)
    with (
        staged_shards(store, train, ranks) as copy,
        accelerated(train, ranks, layout) as accelerator,
    ):
        learners = {
            part: Learner(network, accelerator, train, dtype, under(part, saved or {}))
            for part, network in seeded_networks(method, config.seed).items()
        }
        networks: dict[str, Network] = {part: each.network for part, each in learners.items()}
        if config.method.lpips_weight:
            networks[PERCEPTUAL] = MixedPrecision(Lpips().to(ranks.device), dtype)
        kind = SliceExamples if method.slab_margin is None else SlabExamples
        examples = kind(store, ShardReader(store, copy), method, config)
        batches = load_steps(examples, layout, ranks.index, first_step, train.workers, ranks.device)
        with closing(batches):
            yield Trainer(method, learners, networks, batches, len(examples), dtype)
