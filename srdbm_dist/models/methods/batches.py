"""What a method is given: tensors, with the geometry of each sample."""

from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.network_inputs import NEIGHBOURS
from srdbm_dist.models.methods.endpoints import nearest

Finish = Callable[[dict[str, Tensor]], dict[str, Tensor]]


class Example(dict[str, np.ndarray]):
    """One sample of a Batch, or the parts from which `finish` makes a batch on its device."""

    def __init__(
        self, arrays: dict[str, np.ndarray], geometry: Geometry, finish: Finish | None = None
    ) -> None:
        super().__init__(arrays)
        self.geometry, self.finish = geometry, finish


class Batch(dict[str, Tensor]):
    """Samples, and the geometry of each. Training adds the method's draws; prediction has no "hr".

    Slices: "hr" is (batch, 1, H, W), "lr" is (batch, context slices, h, w), and "number", (batch,),
    is a sample's place in the training stream or a slice's or tile's in its volume.
    Slabs: "hr" and "is_known" are (batch, 1, X, Y, Z), and "lr" is (batch, 1, x, y, z) with margin.
    """

    def __init__(
        self,
        tensors: Mapping[str, Tensor],
        geometries: Sequence[Geometry],
        finish: Finish | None = None,
    ) -> None:
        super().__init__(tensors)
        self.geometries, self._finish = geometries, finish

    @classmethod
    def of(cls, examples: Sequence[Example], *, pin: bool = False) -> Self:
        stacks = {
            name: torch.from_numpy(np.stack([e[name] for e in examples])) for name in examples[0]
        }
        tensors = {name: stack.pin_memory() if pin else stack for name, stack in stacks.items()}
        return cls(tensors, [example.geometry for example in examples], examples[0].finish)

    def to(self, device: torch.device) -> Self:
        """Images travel as they are stored, and are widened on the device."""
        moved = {name: value.to(device, non_blocking=True) for name, value in self.items()}
        widened = {name: v.float() if v.dtype == torch.float16 else v for name, v in moved.items()}
        return type(self)(self._finish(widened) if self._finish else widened, self.geometries)

    @property
    def factor(self) -> tuple[int, ...]:
        """For a method whose samples all have one."""
        return self.geometries[0].degradation.factor

    def enlarged(self) -> Tensor:
        """A slice's own LR slice, as blocks on the HR grid."""
        return nearest(self["lr"][:, NEIGHBOURS, None], self.factor[:2])
