"""CycleGAN's pool of previously generated images, made independent of the number of ranks.

Within a training step, every sample sees the pool as it was when the step began. Afterwards all
ranks apply the same changes, in the order of the samples' positions in training. So the pool is
identical on all ranks, and can be saved in a checkpoint like any weight.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

POOL_SIZE = 50
_NO_SLOT = -1
_MEMORY_KEY = "history"

Entry = tuple[int, int, Tensor]  # a sample's position in training, its slot and its images


class ImagePool:
    """A pool of previously generated images, which CycleGAN's discriminators train on.

    Args:
        memory: The method's checkpointed state, in which the pool is kept.
    """

    def __init__(self, memory: dict[str, Tensor]) -> None:
        self._memory = memory
        memory[_MEMORY_KEY] = torch.empty(0)
        self._pending: list[Entry] = []

    @staticmethod
    def draw_slot(rng: np.random.Generator) -> np.ndarray:
        """Sample a random slot of the pool with probability one half, and otherwise return −1."""
        return np.array(rng.integers(POOL_SIZE) if rng.random() < 0.5 else _NO_SLOT)

    def exchange(self, fakes: Tensor, numbers: Tensor, slots: Tensor) -> Tensor:
        """Swap new generated images for older ones in the pool, and return the images to train on.

        The first `POOL_SIZE` samples of training fill the pool. A later sample that has a slot is
        replaced by the image in that slot. The pool itself changes only in `end_step`.

        Args:
            fakes: The generated images, of shape (batch, channels, H, W).
            numbers: Each sample's position in the training stream, of shape (batch,).
            slots: Each sample's result of `draw_slot`, of shape (batch,).

        Returns:
            The images for the discriminators, shaped like `fakes`.
        """
        pool, shown = self._memory[_MEMORY_KEY], []
        for fake, number, sampled_slot in zip(fakes, numbers.tolist(), slots.tolist(), strict=True):
            slot = number if number < POOL_SIZE else sampled_slot
            if slot != _NO_SLOT:
                self._pending.append((number, slot, fake.to("cpu", copy=True)))
            shown.append(pool[slot].to(fake) if 0 <= slot < len(pool) else fake)
        return torch.stack(shown)

    def end_step(self, gather: Callable[[list[Entry]], list[list[Entry]]]) -> None:
        """Gather the images that all ranks queued in this step, and write them into the pool."""
        entries, self._pending = (
            [entry for rank_entries in gather(self._pending) for entry in rank_entries],
            [],
        )
        for _, slot, fake in sorted(entries, key=lambda entry: entry[0]):
            if slot == len(self._memory[_MEMORY_KEY]):
                self._memory[_MEMORY_KEY] = torch.cat([self._memory[_MEMORY_KEY], fake[None]])
            elif fake.isfinite().all():  # NaNs in the pool would spoil later steps too
                self._memory[_MEMORY_KEY][slot] = fake
