"""The reproducible order of training samples, and their division among ranks and micro-batches.

All epochs form one endless stream of samples. Which sample comes at a position, and its random
augmentation, follow from the seed and the position alone.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

_ORDER_STREAM, _SAMPLE_STREAM = 0, 1


@lru_cache(maxsize=4)
def _epoch_order(seed: int, epoch: int, samples: int) -> np.ndarray:
    """Return the random permutation of the sample numbers for one epoch."""
    return np.random.default_rng([_ORDER_STREAM, epoch, seed]).permutation(samples)


def sample_at(seed: int, position: int, samples: int) -> int:
    """Return the number of the training sample at a position in the endless, shuffled stream.

    Args:
        seed: The run's seed.
        position: The position in the stream, counted from 0 over all epochs.
        samples: The number of samples in an epoch.
    """
    epoch, offset = divmod(position, samples)
    return int(_epoch_order(seed, epoch, samples)[offset])


def rng_at(seed: int, position: int) -> np.random.Generator:
    """Return the random generator for the training sample at a position in the sample stream."""
    return np.random.default_rng([_SAMPLE_STREAM, position, seed])


@dataclass(frozen=True)
class MicroBatchShare:
    """The samples of one micro-batch, and the weight of their mean loss in the global batch.

    Attributes:
        positions: The samples' positions in the sample stream.
        weight: The micro-batch's fraction of the global batch, or 0 for a filler micro-batch.
    """

    positions: range
    weight: float


@dataclass(frozen=True)
class BatchLayout:
    """The division of a global batch among ranks and gradient-accumulation steps.

    The micro-batches need not be equal in size.

    Attributes:
        global_batch: The number of samples in one optimiser step, over all ranks.
        micro_batch: The most samples that a rank processes at once.
        ranks: The number of ranks.
    """

    global_batch: int
    micro_batch: int
    ranks: int

    @property
    def accumulation(self) -> int:
        """The number of micro-batches that each rank processes for one optimiser step."""
        return math.ceil(self.global_batch / (self.ranks * self.micro_batch))

    def shares(self, step: int, rank: int) -> list[MicroBatchShare]:
        """Return the sample positions and weights of a rank's micro-batches for a step (from 0)."""
        first, pieces = step * self.global_batch, self.ranks * self.accumulation
        shares = []
        for piece in range(rank, pieces, self.ranks):
            start, stop = (
                first + edge * self.global_batch // pieces for edge in (piece, piece + 1)
            )
            # Every rank must join every backward pass, so an empty piece gets one sample with a
            # weight of zero.
            positions = range(start, max(stop, start + 1))
            shares.append(MicroBatchShare(positions, (stop - start) / self.global_batch))
        return shares
