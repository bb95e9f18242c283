"""Simulating a low-resolution acquisition."""

from collections.abc import Sequence

import numpy as np

from srdbm_dist.config.schema import Kernel
from srdbm_dist.scans.geometry import Volume, scaled_affine
from srdbm_dist.scans.resampling import apply_matrices


def degradation_matrix(length: int, factor: int, kernel: Kernel) -> np.ndarray:
    """Weights from a line of `length` fine voxels to the coarse voxels that cover it.

    A length that does not divide is padded by repeating its last voxel.
    """
    if factor == 1:
        return np.eye(length)
    coarse = -(-length // factor)
    padded = coarse * factor
    centres = (np.arange(coarse) + 0.5) * factor - 0.5
    distance = np.abs(np.arange(padded) - centres[:, None])
    match kernel:
        case "box":
            weights = (distance < factor / 2).astype(float)
        case "linear":
            weights = np.maximum(1 - distance, 0)
        case "gaussian":  # its full width at half maximum is one coarse voxel
            weights = np.where(distance <= 2 * factor, 0.5 ** (2 * distance / factor) ** 2, 0)
        case "kspace":
            weights = np.ones_like(distance)
            for frequency in range(1, coarse // 2 + 1):
                both_signs = 1 if 2 * frequency == coarse else 2  # Nyquist is a single sample
                weights += both_signs * np.cos(2 * np.pi * frequency * distance / padded)
    weights /= weights.sum(axis=1, keepdims=True)
    weights[:, length - 1] = weights[:, length - 1 :].sum(axis=1)
    return weights[:, :length]


def degrade(volume: Volume, factor: Sequence[int], kernel: Kernel) -> Volume:
    matrices = [
        degradation_matrix(length, times, kernel)
        for length, times in zip(volume.voxels.shape, factor, strict=True)
    ]
    return Volume(apply_matrices(volume.voxels, matrices), scaled_affine(volume.affine, factor))
