"""Which sample goes where. All of it follows from the seed and a position in one endless stream."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

_ORDER_STREAM, _SAMPLE_STREAM = 0, 1


@lru_cache(maxsize=4)
def _epoch_order(seed: int, epoch: int, samples: int) -> np.ndarray:
    return np.random.default_rng([_ORDER_STREAM, epoch, seed]).permutation(samples)


def sample_at(seed: int, position: int, samples: int) -> int:
    epoch, offset = divmod(position, samples)
    return int(_epoch_order(seed, epoch, samples)[offset])


def rng_at(seed: int, position: int) -> np.random.Generator:
    return np.random.default_rng([_SAMPLE_STREAM, position, seed])


@dataclass(frozen=True)
class Share:
    """One micro-batch: stream positions, and the weight of their mean in the global batch."""

    positions: range
    weight: float


@dataclass(frozen=True)
class BatchLayout:
    """Cuts a global batch among ranks and accumulation steps. The pieces need not be equal."""

    global_batch: int
    micro_batch: int
    ranks: int

    @property
    def accumulation(self) -> int:
        return math.ceil(self.global_batch / (self.ranks * self.micro_batch))

    def shares(self, step: int, rank: int) -> list[Share]:
        """This rank's micro-batches for a step, counted from 0."""
        first, pieces = step * self.global_batch, self.ranks * self.accumulation
        shares = []
        for piece in range(rank, pieces, self.ranks):
            start, stop = (
                first + edge * self.global_batch // pieces for edge in (piece, piece + 1)
            )
            # Every rank must join every backward pass, so an empty piece runs at no weight.
            positions = range(start, max(stop, start + 1))
            shares.append(Share(positions, (stop - start) / self.global_batch))
        return shares
