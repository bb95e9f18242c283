"""The containers for a method's input: a single training example, and a batch of tensors."""

from collections.abc import Callable, Mapping, Sequence
from typing import Self

import numpy as np
import torch
from torch import Tensor

from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.network_inputs import NEIGHBOURS
from srdbm_dist.models.methods.endpoints import upsample_nearest

# It gets a batch's tensors on the device, and again on the host, where reading them causes no wait.
Finish = Callable[[dict[str, Tensor], Mapping[str, Tensor]], dict[str, Tensor]]


class Example(dict[str, np.ndarray]):
    """One training sample, as a dictionary of NumPy arrays with the sample's geometry.

    Args:
        arrays: The arrays by name: those of a `Batch` without the batch axis, or the raw inputs of
            `finish`.
        geometry: The sample's LR and HR grids.
        finish: A function that turns the stacked arrays into the batch's final tensors, once they
            are on the training device.
    """

    def __init__(
        self, arrays: dict[str, np.ndarray], geometry: Geometry, finish: Finish | None = None
    ) -> None:
        super().__init__(arrays)
        self.geometry, self.finish = geometry, finish


class Batch(dict[str, Tensor]):
    """The input of a method: a dictionary of stacked tensors, with the geometry of each sample.

    Images are normalised to about [-1, 1]. Training adds the arrays from `Method.draw`. In
    prediction there is no ground truth, so "hr" and "is_known" are absent.

    A method that works on slices gets:

    - "hr", (batch, 1, H, W): the true HR slice.
    - "lr", (batch, 2 * NEIGHBOURS + 1, h, w): the LR slice in the middle of its neighbours.
    - "number", (batch,): the sample's position in the training stream, or in prediction the number
      of the slice or tile within its volume.

    A method that works on slabs (3D patches of adjacent slices, through-plane axis last) gets:

    - "hr", (batch, 1, X, Y, Z): the true HR slab.
    - "is_known", (batch, 1, X, Y, Z): True where "hr" holds ground truth and not padding.
    - "lr", (batch, 1, x, y, z): the LR slab, including a margin of context on every side. The
      method's `MethodSpec` sets the margin's width.

    Args:
        tensors: The tensors by name, each with the batch axis first.
        geometries: The LR and HR grids of each sample.
        finish: A function that `to` applies to the tensors once they are on the device.

    Attributes:
        geometries: The LR and HR grids of each sample, in the batch's order.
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
        """Stack examples into a batch on the CPU.

        Args:
            examples: Samples that all have the same keys. Their arrays must have the same shapes,
                unless a `finish` function expects the smaller ones to be padded with zeros.
            pin: Whether to put the tensors in pinned memory, for faster copying to a GPU.

        Returns:
            The batch, which takes its `finish` function from the first example.
        """
        stack = _stack_padded if examples[0].finish else np.stack
        stacks = {
            name: torch.from_numpy(stack([e[name] for e in examples])) for name in examples[0]
        }
        tensors = {name: each.pin_memory() if pin else each for name, each in stacks.items()}
        return cls(tensors, [example.geometry for example in examples], examples[0].finish)

    def to(self, device: torch.device) -> Self:
        """Copy the batch to a device, and make its tensors ready for the method there.

        Images are copied in the dtype in which they are stored. On the device, float16 is converted
        to float32, and the `finish` function is applied if there is one.

        Args:
            device: The device to copy to.

        Returns:
            A new batch with the same geometries.
        """
        moved = {name: value.to(device, non_blocking=True) for name, value in self.items()}
        widened = {name: v.float() if v.dtype == torch.float16 else v for name, v in moved.items()}
        return type(self)(self._finish(widened, self) if self._finish else widened, self.geometries)

    @property
    def factor(self) -> tuple[int, ...]:
        """The whole-number upsampling factor along each of the three axes, through-plane last.

        The factor is read from the first sample, so it suits methods whose samples all share one.

        Raises:
            UserError: If the ratio between the LR and HR grids is not a whole number.
        """
        return self.geometries[0].degradation.factor

    def enlarged(self) -> Tensor:
        """Return each sample's central LR slice, upsampled to the HR grid by nearest neighbour.

        This applies only to batches of slices.

        Returns:
            A tensor of shape (batch, 1, H, W).
        """
        return upsample_nearest(self["lr"][:, NEIGHBOURS, None], self.factor[:2])


def _stack_padded(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Stack arrays, padding each with zeros at the far end of every axis to the largest shape."""
    shapes = {np.shape(array) for array in arrays}
    if len(shapes) == 1:
        return np.array(arrays, order="C")
    stack = np.zeros((len(arrays), *map(max, *shapes)), arrays[0].dtype)
    for padded, array in zip(stack, arrays, strict=True):
        padded[tuple(map(slice, array.shape))] = array
    return stack
