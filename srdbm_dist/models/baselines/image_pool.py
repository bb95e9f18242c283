"""CycleGAN's pool of past fakes, made to depend on the stream of samples alone.

Within a step, every sample sees the pool as the step found it. All ranks then make the same
changes, in stream order, so the pool can go into a checkpoint like any weight.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

SIZE = 50
_NO_SLOT = -1
_KEY = "history"

Entry = tuple[int, int, Tensor]  # a sample's number, its slot and its fakes


class History:
    def __init__(self, memory: dict[str, Tensor]) -> None:
        self._memory = memory
        memory[_KEY] = torch.empty(0)
        self._new: list[Entry] = []

    @staticmethod
    def draw_slot(rng: np.random.Generator) -> np.ndarray:
        return np.array(rng.integers(SIZE) if rng.random() < 0.5 else _NO_SLOT)

    def exchanged(self, fakes: Tensor, numbers: Tensor, slots: Tensor) -> Tensor:
        """The first samples fill the pool. Later ones that drew a slot swap with it."""
        pool, shown = self._memory[_KEY], []
        for fake, number, drawn in zip(fakes, numbers.tolist(), slots.tolist(), strict=True):
            slot = number if number < SIZE else drawn
            if slot != _NO_SLOT:
                self._new.append((number, slot, fake.to("cpu", copy=True)))
            shown.append(pool[slot].to(fake) if 0 <= slot < len(pool) else fake)
        return torch.stack(shown)

    def end_step(self, gather: Callable[[list[Entry]], list[list[Entry]]]) -> None:
        entries, self._new = [entry for own in gather(self._new) for entry in own], []
        for _, slot, fake in sorted(entries, key=lambda entry: entry[0]):
            if slot == len(self._memory[_KEY]):
                self._memory[_KEY] = torch.cat([self._memory[_KEY], fake[None]])
            elif fake.isfinite().all():  # or one bad step would come back for ever
                self._memory[_KEY][slot] = fake
