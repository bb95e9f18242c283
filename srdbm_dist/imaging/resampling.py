"""Moving voxels between grids. Separable work is one small matrix an axis."""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from srdbm_dist.imaging.geometry import Volume, empty_grid
from srdbm_dist.imaging.regions import bounding_box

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


def cubic_weights(positions: np.ndarray, length: int) -> np.ndarray:
    """As `spline_matrix`, by Keys' cubic convolution, which reaches only two voxels."""
    d = np.abs(positions.clip(0, length - 1)[..., None] - np.arange(-1, length + 1))
    near, far = (1.25 * d - 2.25) * d * d + 1, -0.75 * (d - 1) * (d - 2) ** 2
    weights = np.where(d < 1, near, np.where(d < 2, far, 0))
    return np.add.reduceat(weights, [0, *range(2, length + 1)], axis=-1)


def antialiasing(length: int, step: float) -> np.ndarray:
    """The smoothing that a line needs before it is sampled every `step` voxels."""
    if step <= 1.01:
        return np.eye(length)
    sigma = np.sqrt(step**2 - 1) / np.sqrt(8 * np.log(2))
    return ndimage.gaussian_filter1d(np.eye(length), sigma, axis=0, mode="nearest")


def interpolate(
    voxels: np.ndarray, positions: Sequence[np.ndarray], orders: Sequence[int]
) -> np.ndarray:
    """At evenly spaced positions on each axis, smoothing first where those are far apart."""
    matrices = [
        spline_matrix(side, at, order) @ antialiasing(side, np.ptp(at) / max(1, len(at) - 1))
        for side, at, order in zip(voxels.shape, positions, orders, strict=True)
    ]
    return apply_matrices(voxels, matrices)


def grid_at_spacing(volume: Volume, spacing: Sequence[float]) -> Volume:
    """About the volume's centre, and as near its extent as whole voxels come."""
    scale, old = np.asarray(spacing) / volume.spacing, np.array(volume.voxels.shape)
    new = [max(1, round(length)) for length in old * volume.spacing / spacing]
    affine = volume.affine * [*scale, 1]
    affine[:, 3] = volume.affine @ [*((old - 1) - np.subtract(new, 1) * scale) / 2, 1]
    return empty_grid(new, affine)


def to_spacing(volume: Volume, spacing: Sequence[float], order: int = 3) -> Volume:
    grid = grid_at_spacing(volume, spacing)
    return Volume(interpolate(volume.voxels, _positions(volume, grid), [order] * 3), grid.affine)


def index_mapping(volume: Volume, grid: Volume) -> np.ndarray:
    """From the grid's indices to the volume's."""
    return np.linalg.inv(volume.affine) @ grid.affine


def is_aligned(volume: Volume, grid: Volume) -> bool:
    matrix = index_mapping(volume, grid)[:3, :3]
    drift = np.abs(matrix - np.diag(matrix.diagonal())) @ grid.voxels.shape
    return bool(drift.max() < GRID_TOLERANCE and (matrix.diagonal() > 0).all())


def overlaps(volume: Volume, grid: Volume) -> bool:
    """Whether the box around the grid meets the volume."""
    corners = [*itertools.product(*((-0.5, side - 0.5) for side in grid.voxels.shape), [1])]
    at = (index_mapping(volume, grid) @ np.transpose(corners))[:3]
    return bool(
        (at.max(1) > -0.5).all() and (at.min(1) < np.array(volume.voxels.shape) - 0.5).all()
    )


def _positions(volume: Volume, grid: Volume) -> list[np.ndarray]:
    mapping, sides = index_mapping(volume, grid), enumerate(grid.voxels.shape)
    return [mapping[axis, 3] + mapping[axis, axis] * np.arange(side) for axis, side in sides]


def placed(volume: Volume, grid: Volume, order: int) -> Volume:
    """On any other grid, anti-aliased. It is 0 from one voxel beyond the volume's outermost."""
    volume = volume.facing(grid.axes)
    voxels, mapping = volume.voxels, index_mapping(volume, grid)
    if not is_aligned(volume, grid):
        steps = np.linalg.norm(mapping[:3, :3], axis=1)
        voxels = apply_matrices(voxels, list(map(antialiasing, voxels.shape, steps)))
        mapping[:3, 3] += 1  # an edge of one voxel, beyond which "constant" gives 0
        padded, shape = np.pad(voxels, 1, "edge"), grid.voxels.shape
        return Volume(ndimage.affine_transform(padded, mapping, 0, shape, order=order), grid.affine)
    positions = _positions(volume, grid)
    is_whole = all(
        np.abs(at - at[0].round() - np.arange(len(at))).max() < GRID_TOLERANCE for at in positions
    )
    reach = 0.5 if is_whole else 1
    is_inside = [
        (at > -reach) & (at < n - 1 + reach) for at, n in zip(positions, voxels.shape, strict=True)
    ]
    result = np.zeros(grid.voxels.shape, np.float32, "F")
    if all(map(np.any, is_inside)):
        box = tuple(bounding_box(each)[0] for each in is_inside)
        positions = [at[part] for at, part in zip(positions, box, strict=True)]
        own = tuple(slice(round(at[0]), round(at[-1]) + 1) for at in positions)
        result[box] = voxels[own] if is_whole else interpolate(voxels, positions, [order] * 3)
    return Volume(result, grid.affine)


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
