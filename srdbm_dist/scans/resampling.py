"""Moving voxels between grids. Separable work is one small matrix an axis."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from srdbm_dist.scans.geometry import Volume

# Headers round their geometry; grids that agree this closely, in voxels, are the same grid.
GRID_TOLERANCE = 0.01


def apply_matrices(voxels: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Multiplies each axis by its (new length × old length) matrix."""
    rows, columns, slices = (matrix.astype(np.float32) for matrix in matrices)
    stack = np.ascontiguousarray(voxels.T, dtype=np.float32)
    stack = columns @ (stack @ rows.T)
    return np.tensordot(slices, stack, axes=1).T


def spline_matrix(length: int, positions: np.ndarray, order: int) -> np.ndarray:
    """Weights that interpolate a line of `length` voxels at `positions`, repeating its ends."""
    weights = np.stack(
        [
            ndimage.map_coordinates(impulse, [positions], order=order, mode="nearest")
            for impulse in np.eye(length)
        ],
        axis=1,
    )
    # A spline's far tails would be denormal in float32, which slows multiplication severely.
    return np.where(np.abs(weights) < 1e-10, 0, weights)


def interpolate(
    voxels: np.ndarray, positions: Sequence[np.ndarray], orders: Sequence[int]
) -> np.ndarray:
    return apply_matrices(voxels, list(map(spline_matrix, voxels.shape, positions, orders)))


def shape_at_spacing(volume: Volume, spacing: Sequence[float]) -> tuple[int, ...]:
    extent = np.array(volume.voxels.shape) * volume.spacing
    return tuple(max(1, round(length)) for length in extent / spacing)


def to_spacing(volume: Volume, spacing: Sequence[float], order: int = 3) -> Volume:
    """Resamples about the volume's centre, smoothing first along axes that get coarser."""
    scale = np.asarray(spacing) / volume.spacing
    old, new = np.array(volume.voxels.shape), np.array(shape_at_spacing(volume, spacing))
    first = ((old - 1) - (new - 1) * scale) / 2
    matrices = []
    for axis in range(3):
        matrix = spline_matrix(old[axis], first[axis] + scale[axis] * np.arange(new[axis]), order)
        if scale[axis] > 1.01:
            sigma = np.sqrt(scale[axis] ** 2 - 1) / np.sqrt(8 * np.log(2))
            blur = ndimage.gaussian_filter1d(np.eye(old[axis]), sigma, axis=0, mode="nearest")
            matrix = matrix @ blur
        matrices.append(matrix)
    affine = volume.affine * [*scale, 1]
    affine[:, 3] = volume.affine @ [*first, 1]
    return Volume(apply_matrices(volume.voxels, matrices), affine)


def onto_grid(volume: Volume, shape: Sequence[int], affine: np.ndarray, order: int) -> np.ndarray:
    """Samples `volume` at the world positions of another grid. Its edges repeat outwards."""
    mapping = np.linalg.inv(volume.affine) @ affine
    whole = np.round(mapping)
    if (np.abs(mapping - whole) @ [*shape, 1]).max() < GRID_TOLERANCE:
        if np.array_equal(whole, np.eye(4)) and tuple(shape) == volume.voxels.shape:
            return volume.voxels
        mapping, order = whole, 0
    return ndimage.affine_transform(
        volume.voxels, mapping, output_shape=tuple(shape), order=order, mode="nearest"
    )


def mask_onto_grid(mask: Volume, shape: Sequence[int], affine: np.ndarray) -> np.ndarray:
    """Nearest-neighbour placement of a mask, false outside its field of view."""
    shifted = mask.affine.copy()
    shifted[:, 3] = mask.affine @ [-1, -1, -1, 1]
    bordered = Volume(np.pad(mask.voxels, 1).astype(np.uint8), shifted)
    return onto_grid(bordered, shape, affine, order=0).astype(bool)
