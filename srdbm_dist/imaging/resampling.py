"""Interpolating 3D volumes from one voxel grid onto another.

Where the two grids have parallel axes, resampling is separable, and is done by multiplying each
axis by one small matrix.
"""

from collections.abc import Sequence

import numpy as np
import scipy  # which loads its slow submodules only when they are used

from srdbm_dist.imaging.geometry import Volume, empty_grid
from srdbm_dist.imaging.regions import Region, bounding_box

# Headers round their geometry, so grids that agree this closely, in voxels, count as the same.
GRID_TOLERANCE = 0.01
_SAMPLED_POINTS = 100_000


def apply_matrices(voxels: np.ndarray, matrices: Sequence[np.ndarray | None]) -> np.ndarray:
    """Apply a separable linear operation to a 3D array, by multiplying each axis by a matrix.

    Args:
        voxels: The 3D array.
        matrices: One matrix per axis, of shape (new length, old length). None leaves an axis as it
            is.

    Returns:
        A float32 array with the new lengths.
    """
    rows, columns, slices = (None if m is None else m.astype(np.float32) for m in matrices)
    stack = np.ascontiguousarray(voxels.T, dtype=np.float32)
    stack = stack if rows is None else stack @ rows.T
    stack = stack if columns is None else columns @ stack
    return (stack if slices is None else np.tensordot(slices, stack, axes=1)).T


def spline_matrix(length: int, positions: np.ndarray, order: int) -> np.ndarray:
    """Return the matrix that interpolates a line of voxels at given positions with a spline.

    Args:
        length: The number of voxels in the line. Its end voxels repeat outwards.
        positions: The fractional indices to interpolate at.
        order: The spline's order: 0 for nearest neighbour, 1 for linear and 3 for cubic.

    Returns:
        The weights, of shape (len(positions), length).
    """
    weights = np.stack(
        [
            scipy.ndimage.map_coordinates(impulse, [positions], order=order, mode="nearest")
            for impulse in np.eye(length)
        ],
        axis=1,
    )
    # A spline's far tails would be denormal in float32, which slows multiplication severely.
    return np.where(np.abs(weights) < 1e-10, 0, weights)


def cubic_weights(positions: np.ndarray, length: int) -> np.ndarray:
    """Return the weights that interpolate a line of voxels by Keys' cubic convolution.

    Unlike a cubic spline, the kernel reaches only two voxels to each side.

    Args:
        positions: The fractional indices to interpolate at, of any shape. They are clipped to the
            line.
        length: The number of voxels in the line.

    Returns:
        The weights, of shape (*positions.shape, length).
    """
    centres = positions.clip(0, length - 1).reshape(-1, 1)
    taps = centres.astype(int) + np.arange(-1, 3)
    distance = np.abs(centres - taps)
    near = (1.25 * distance - 2.25) * distance * distance + 1
    far = -0.75 * (distance - 1) * (distance - 2) ** 2
    # A tap beyond either end adds its weight to the voxel at that end.
    cells = taps.clip(0, length - 1) + length * np.arange(len(taps))[:, None]
    weights = np.bincount(
        cells.ravel(), np.where(distance < 1, near, far).ravel(), len(taps) * length
    )
    return weights.reshape(*positions.shape, length)


def antialiasing_matrix(length: int, step: float) -> np.ndarray:
    """Return the Gaussian smoothing matrix that limits aliasing when a line is downsampled.

    Args:
        length: The number of voxels in the line.
        step: The distance between the new samples, in voxels.

    Returns:
        A (length, length) matrix, which is the identity if `step` is about 1 or less.
    """
    if step <= 1.01:
        return np.eye(length)
    sigma = np.sqrt(step**2 - 1) / np.sqrt(8 * np.log(2))
    radius = int(4 * sigma + 0.5)
    return filter_matrix(length, np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2))


def filter_matrix(length: int, weights: np.ndarray) -> np.ndarray:
    """Return the matrix of a weighted moving average along a line whose ends repeat outwards.

    SciPy's filters would do, but importing them takes a tenth of an ordinary prediction's time.
    """
    rows, matrix = np.arange(length), np.zeros((length, length))
    for offset, weight in enumerate(weights / weights.sum(), -(len(weights) // 2)):
        matrix[rows, (rows + offset).clip(0, length - 1)] += weight
    return matrix


def interpolate(
    voxels: np.ndarray, positions: Sequence[np.ndarray], orders: Sequence[int]
) -> np.ndarray:
    """Interpolate a 3D array onto a regular grid with splines, anti-aliasing any downsampled axis.

    Args:
        voxels: The 3D array.
        positions: For each axis, the evenly spaced fractional indices to interpolate at.
        orders: For each axis, the spline's order.
    """
    matrices = [
        spline_matrix(side, at, order) @ antialiasing_matrix(side, np.ptp(at) / max(1, len(at) - 1))
        for side, at, order in zip(voxels.shape, positions, orders, strict=True)
    ]
    return apply_matrices(voxels, matrices)


def grid_at_spacing(volume: Volume, spacing: Sequence[float]) -> Volume:
    """Return an empty grid that covers a volume's field of view at a new voxel size in mm.

    The grid has the volume's centre and axes, and its extent is rounded to whole voxels.
    """
    scale, old = np.asarray(spacing) / volume.spacing, np.array(volume.voxels.shape)
    new = [max(1, round(length)) for length in old * volume.spacing / spacing]
    affine = volume.affine * [*scale, 1]
    affine[:, 3] = volume.affine @ [*((old - 1) - np.subtract(new, 1) * scale) / 2, 1]
    return empty_grid(new, affine)


def resample_to_spacing(volume: Volume, spacing: Sequence[float], order: int = 3) -> Volume:
    """Resample a volume to a new voxel size in mm, with a spline of the given order."""
    grid = grid_at_spacing(volume, spacing)
    return Volume(interpolate(volume.voxels, _positions(volume, grid), [order] * 3), grid.affine)


def index_mapping(volume: Volume, grid: Volume) -> np.ndarray:
    """Return the 4 × 4 affine matrix from a grid's voxel indices to a volume's voxel indices."""
    return np.linalg.inv(volume.affine) @ grid.affine


def is_aligned(volume: Volume, grid: Volume) -> bool:
    """Return whether each axis of a grid points the same way as the same axis of a volume.

    The voxel sizes and the origins may differ.
    """
    matrix = index_mapping(volume, grid)[:3, :3]
    drift = np.abs(matrix - np.diag(matrix.diagonal())) @ grid.voxels.shape
    return bool(drift.max() < GRID_TOLERANCE and (matrix.diagonal() > 0).all())


def find_grid_within(volume: Volume, grid: Volume) -> Region | None:
    """Return the region of a volume whose voxels are those of a grid, or None if there is none."""
    mapping, shape = index_mapping(volume, grid), grid.voxels.shape
    shift = np.eye(4)
    shift[:3, 3] = start = mapping[:3, 3].round()
    is_inside = (start >= 0).all() and (start + shape <= volume.voxels.shape).all()
    if not is_inside or (np.abs(mapping - shift) @ [*shape, 1]).max() >= GRID_TOLERANCE:
        return None
    return tuple(slice(int(at), int(at) + side) for at, side in zip(start, shape, strict=True))


def share_within(mask: Volume, other: Volume) -> float:
    """Return the fraction of a mask's volume that lies within the true voxels of another mask.

    The two masks may have any grids. The fraction is estimated from evenly spread points. A mask
    without any true voxel gives 0.
    """
    indices = np.flatnonzero(mask.voxels)
    if not len(indices):
        return 0
    chosen = indices[np.linspace(0, len(indices) - 1, _SAMPLED_POINTS).astype(int)]
    offsets = np.random.default_rng(0).uniform(-0.5, 0.5, (3, _SAMPLED_POINTS))
    mapping = index_mapping(other, mask)[:3]
    points = np.unravel_index(chosen, mask.voxels.shape) + offsets
    nearest = (mapping[:, :3] @ points + mapping[:, 3:]).round().astype(int)
    is_inside = ((nearest >= 0) & (other.voxels.shape > nearest.T).T).all(axis=0)
    return np.count_nonzero(other.voxels[tuple(nearest[:, is_inside])]) / _SAMPLED_POINTS


def masks_overlap(one: Volume, other: Volume) -> bool:
    """Return whether two masks, on any grids, have some volume in common.

    Points are sampled in each mask in turn, because those of a large mask can miss a small one.
    """
    return bool(share_within(one, other) or share_within(other, one))


def field_of_view(grid: Volume) -> Volume:
    """Return a mask of one true voxel that fills the whole extent of a grid."""
    shape = np.array(grid.voxels.shape)
    affine = grid.affine * [*shape, 1]
    affine[:, 3] = grid.affine @ [*(shape - 1) / 2, 1]
    return Volume(np.ones((1, 1, 1), bool), affine)


def _positions(volume: Volume, grid: Volume) -> list[np.ndarray]:
    """Return, for each axis, an aligned grid's voxel centres as fractional indices of a volume."""
    mapping, sides = index_mapping(volume, grid), enumerate(grid.voxels.shape)
    return [mapping[axis, 3] + mapping[axis, axis] * np.arange(side) for axis, side in sides]


def resample_with_fill(volume: Volume, grid: Volume, order: int) -> Volume:
    """Resample a volume onto any other grid with anti-aliasing, filling the outside with zeros.

    The result is 0 from one voxel beyond the volume's outermost voxels. If the grids differ only
    by a shift of whole voxels, the values are copied without interpolation.

    Args:
        volume: The volume to resample.
        grid: A volume that gives the target shape and affine. Its values are not read.
        order: The order of the interpolating spline.
    """
    volume = volume.with_axis_code(grid.axes)
    voxels, mapping = volume.voxels, index_mapping(volume, grid)
    if not is_aligned(volume, grid):
        steps = np.linalg.norm(mapping[:3, :3], axis=1)
        voxels = apply_matrices(voxels, list(map(antialiasing_matrix, voxels.shape, steps)))
        mapping[:3, 3] += 1  # allow for one voxel of edge padding, beyond which the result is 0
        padded, shape = np.pad(voxels, 1, "edge"), grid.voxels.shape
        return Volume(
            scipy.ndimage.affine_transform(padded, mapping, 0, shape, order=order), grid.affine
        )
    positions = _positions(volume, grid)
    is_whole_voxel_shift = all(
        np.abs(at - at[0].round() - np.arange(len(at))).max() < GRID_TOLERANCE for at in positions
    )
    reach = 0.5 if is_whole_voxel_shift else 1
    is_inside = [
        (at > -reach) & (at < n - 1 + reach) for at, n in zip(positions, voxels.shape, strict=True)
    ]
    result = np.zeros(grid.voxels.shape, np.float32, "F")
    if all(map(np.any, is_inside)):
        box = tuple(bounding_box(axis_is_inside)[0] for axis_is_inside in is_inside)
        positions = [at[part] for at, part in zip(positions, box, strict=True)]
        source_box = tuple(slice(round(at[0]), round(at[-1]) + 1) for at in positions)
        result[box] = (
            voxels[source_box]
            if is_whole_voxel_shift
            else interpolate(voxels, positions, [order] * 3)
        )
    return Volume(result, grid.affine)


def resample_to_grid(
    volume: Volume, shape: Sequence[int], affine: np.ndarray, order: int
) -> np.ndarray:
    """Interpolate a volume at the voxel centres of another grid, repeating its edges outwards.

    There is no anti-aliasing. If the voxel centres of the grids coincide, the values are copied
    without interpolation.

    Args:
        volume: The volume to sample.
        shape: The target grid's shape.
        affine: The target grid's matrix from voxel indices to RAS coordinates in mm.
        order: The order of the interpolating spline.

    Returns:
        An array of shape `shape`. For identical grids, this is the volume's array, not a copy.
    """
    mapping = np.linalg.inv(volume.affine) @ affine
    rounded = np.round(mapping)
    if (np.abs(mapping - rounded) @ [*shape, 1]).max() < GRID_TOLERANCE:
        if np.array_equal(rounded, np.eye(4)) and tuple(shape) == volume.voxels.shape:
            return volume.voxels
        mapping, order = rounded, 0
    return scipy.ndimage.affine_transform(
        volume.voxels, mapping, output_shape=tuple(shape), order=order, mode="nearest"
    )


def resample_mask_to_grid(mask: Volume, shape: Sequence[int], affine: np.ndarray) -> np.ndarray:
    """Resample a mask onto another grid by nearest neighbour, with False outside its field of view.

    Args:
        mask: The boolean volume to sample.
        shape: The target grid's shape.
        affine: The target grid's matrix from voxel indices to RAS coordinates in mm.
    """
    shifted = mask.affine.copy()
    shifted[:, 3] = mask.affine @ [-1, -1, -1, 1]
    bordered = Volume(np.pad(mask.voxels, 1).astype(np.uint8), shifted)
    return resample_to_grid(bordered, shape, affine, order=0).astype(bool)
