"""Moving voxels between space and channels."""

from collections.abc import Sequence

from torch import Tensor


def channels_to_space(x: Tensor, factor: Sequence[int]) -> Tensor:
    """A 3D pixel shuffle that keeps channels last."""
    batch, _, *sides = x.shape
    blocks = x.permute(0, 2, 3, 4, 1).reshape(batch, *sides, *factor, -1)
    finer = (side * times for side, times in zip(sides, factor, strict=True))
    return blocks.permute(0, 1, 4, 2, 5, 3, 6, 7).reshape(batch, *finer, -1).permute(0, 4, 1, 2, 3)


def space_to_channels(x: Tensor, factor: Sequence[int]) -> Tensor:
    batch, _, *sides = x.shape
    coarser = [side // times for side, times in zip(sides, factor, strict=True)]
    split = (n for pair in zip(coarser, factor, strict=True) for n in pair)
    blocks = x.permute(0, 2, 3, 4, 1).reshape(batch, *split, -1).permute(0, 1, 3, 5, 2, 4, 6, 7)
    return blocks.reshape(batch, *coarser, -1).permute(0, 4, 1, 2, 3)
