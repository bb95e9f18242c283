"""Random fields and separable filters for batches of volumes, with settings for each sample.

Noise is read from a fixed table, starting at a place that the host has drawn. A sample therefore
gets the same noise on every device and in every batch, as it would not from a device's generator.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

NOISE_STARTS = 2**21  # the number of places at which noise can start; each is exact in float32
_TRUNCATION = 5  # standard deviations. A Gaussian's far tails would be slow denormal numbers.


def apply_matrices(volumes: Tensor, x: Tensor, y: Tensor, z: Tensor | None = None) -> Tensor:
    """Multiply each axis of each volume by that sample's matrix, of shape (batch, new, old).

    Without `z`, the last axis stays as it is.
    """
    volumes = y[:, None] @ (x @ volumes.flatten(2)).unflatten(2, volumes.shape[2:])
    return volumes if z is None else along_slices(volumes, z)


def along_slices(volumes: Tensor, matrices: Tensor) -> Tensor:
    """Multiply the last axis of each volume by that sample's matrix, of shape (batch, new, old)."""
    return (volumes.flatten(1, 2) @ matrices.mT).unflatten(1, volumes.shape[1:3])


def find_rows(is_wanted: Tensor, device: torch.device) -> Tensor:
    """Return the indices at which a mask on the host is not 0, on a device."""
    return is_wanted.nonzero()[:, 0].to(device, non_blocking=True)


def white_noise(shape: Sequence[int], starts: Tensor) -> Tensor:
    """Return Gaussian noise of shape (batch, *shape), from each sample's place in the table."""
    count = math.prod(shape)
    table = _noise_table(math.ceil(count / NOISE_STARTS) + 1, starts.device)
    return table.unfold(0, count, 1)[starts.flatten().long()].view(-1, *shape)


@lru_cache(maxsize=4)
def _noise_table(multiple: int, device: torch.device) -> Tensor:
    """Return `multiple` times `NOISE_STARTS` Gaussian values. All tables begin with the same."""
    values = np.random.default_rng(0).standard_normal(multiple * NOISE_STARTS, np.float32)
    return torch.from_numpy(values).to(device)


def smooth_noise(shape: Sequence[int], starts: Tensor, sigma: Tensor, stride: int) -> Tensor:
    """Return white noise that is blurred by a Gaussian, and scaled back to unit variance.

    Args:
        shape: The shape of one sample's field.
        starts: Each sample's place in the table of noise.
        sigma: Each sample's standard deviation of the Gaussian, in voxels.
        stride: The distance between the values of white noise, in voxels. A larger stride saves
            work, but one above 1.5 times `sigma` would leave its grid visible.
    """
    weights = [_gaussian_weights(side, stride, sigma) for side in shape]
    noise = white_noise([each.shape[2] for each in weights], starts)
    return apply_matrices(noise, *(w * w.square().sum(2, keepdim=True).rsqrt() for w in weights))


def blur(volumes: Tensor, sigma: Tensor) -> Tensor:
    """Blur each volume by a Gaussian with that sample's standard deviation, in voxels."""
    weights = (_gaussian_weights(side, 1, sigma) for side in volumes.shape[1:])
    return apply_matrices(volumes, *(w / w.sum(2, keepdim=True) for w in weights))


def _gaussian_weights(side: int, stride: int, sigma: Tensor) -> Tensor:
    """Return Gaussian weights from points `stride` apart to voxels, as (batch, side, points)."""
    voxels = torch.arange(side, device=sigma.device)
    points = torch.arange(0, side + stride - 1, stride, device=sigma.device)
    distance = ((voxels[:, None] - points) / sigma.view(-1, 1, 1)).abs()
    return (distance.clamp(max=_TRUNCATION).square() / -2).exp() * (distance < _TRUNCATION)
