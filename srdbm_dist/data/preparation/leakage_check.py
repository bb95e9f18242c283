"""Detecting data leakage: scans in different splits whose anatomy looks like the same head.

This is the last safeguard, for when the names hide that two scans are of one person. Each scan is
reduced to a descriptor, a small cube of the pattern inside the head. Descriptors are aligned and
compared by correlation.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from srdbm_dist.data.entries import ScanEntry
from srdbm_dist.data.store.contents import ScanRecord, Store
from srdbm_dist.data.store.volumes import read_hr
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.utils.console import log, show_progress
from srdbm_dist.utils.system import usable_cores

DESCRIPTOR_SIDE = 32  # cells along each side of a descriptor
MIN_SIMILARITY = 0.85
MAX_READERS = 4  # scans are checked on a login node, which other users share

_MAX_LISTED = 10
_FIELD_OF_VIEW = 3.2  # a descriptor's side, in root-mean-square radii of the anatomy
_LEVELS_PER_DEVIATION = 32  # int8 levels per standard deviation
_ALIGNMENT_STEPS = 8
# About 300 pairs are aligned in all, but at least 3 for each validation or test scan.
_MIN_NEIGHBOURS, _PAIRS_TRIED = 3, 300
_SCANS_PER_BLOCK = 512  # scans whose correlations are computed at once, to limit memory
_MIN_CELLS = 500
# The coordinates of all cells about the descriptor's centre, as (3, cells).
_CELLS = np.indices((DESCRIPTOR_SIDE,) * 3).reshape(3, -1) - (DESCRIPTOR_SIDE - 1) / 2


def warn_of_leakage(descriptors: Mapping[ScanEntry, np.ndarray]) -> dict[str, list[str]]:
    """Log a warning if scans in different splits look like the same head.

    Args:
        descriptors: The result of `compute_descriptor` for each scan. Each scan must have its
            split.

    Returns:
        Remarks for the store's report, by the id of each scan concerned.
    """
    scans, remarks, lines = list(descriptors), defaultdict(list), []
    splits = [str(scan.split) for scan in scans]
    for first, second, _ in find_similar_scans(list(descriptors.values()), splits):
        one, other = scans[first], scans[second]
        lines.append(" and ".join(f"{s.path} ({s.id}, {s.split})" for s in (one, other)))
        for scan, twin in ((one, other), (other, one)):
            remarks[scan.id].append(f"it looks like the same head as {twin.id}, in {twin.split}")
    if lines:
        log.warning(
            "Scans in different splits look like one head, which would inflate every score. If "
            "they are of one person, make them one subject with input.subject or a manifest, and "
            "prepare a new store: %s",
            join_first_few(lines),
        )
    return dict(remarks)


def describe_lookalikes_across_stores(store: Store) -> list[str]:
    """Describe the pairs of scans that look like one head, but differ in both store and split.

    Args:
        store: Several stores that are read as one. Every scan's HR volume is read.
    """

    def describe(scan: ScanRecord) -> np.ndarray | None:
        try:
            return compute_descriptor(*read_hr(store.path, scan))
        except UserError:  # training needs only the shards
            return None

    every, scans, descriptors = store.contents.scans, [], []
    with (
        ThreadPoolExecutor(min(MAX_READERS, usable_cores())) as pool,
        show_progress("Comparing the stores") as show,
    ):
        for number, descriptor in enumerate(pool.map(describe, every)):
            if descriptor is not None:
                scans.append(every[number])
                descriptors.append(descriptor)
            show((number + 1) / len(every), f"{number + 1} of {len(every)} scans")
    if unread := len(every) - len(scans):
        log.warning("%d scans have no readable volumes.zarr group, and were not compared.", unread)
    places = [scan.location(store.path) for scan in scans]
    similar = find_similar_scans(descriptors, [scan.split for scan in scans]) if scans else []
    return [
        " and ".join(f"{places[n][1]} ({scans[n].split}, {places[n][0]})" for n in (one, other))
        for one, other, _ in similar
        if places[one][0] != places[other][0]
    ]


def join_first_few(descriptions: Sequence[str]) -> str:
    """Join the first ten descriptions of pairs of scans on one line, and count the rest."""
    more = len(descriptions[_MAX_LISTED:])
    return "; ".join(descriptions[:_MAX_LISTED]) + (f"; and {more} more" if more else "")


class SimilarScans(NamedTuple):
    """Two scans that look like the same head, with their similarity.

    Attributes:
        one: The index of the first scan.
        other: The index of the second scan.
        similarity: The absolute correlation of the aligned descriptors, from 0 to 1.
    """

    one: int
    other: int
    similarity: float


def compute_descriptor(volume: Volume, mask: np.ndarray) -> np.ndarray:
    """Reduce a scan to a small cube of its inner anatomical pattern, for recognising the same head.

    The cube is centred on the anatomy, scaled to its size and aligned with the world axes. The
    local mean is subtracted and the outline is removed, because all heads share those.

    Args:
        volume: The scan.
        mask: The foreground, a boolean array of the scan's shape.

    Returns:
        An int8 array of shape (32, 32, 32), scaled to a standard deviation of 32 inside the
        anatomy. The array is all zeros if the anatomy is too small or has no pattern.
    """
    steps = np.maximum(np.array(mask.shape) // (2 * DESCRIPTOR_SIDE), 1)
    inside, weighted = _block_average(mask, steps), _block_average(volume.voxels * mask, steps)
    axes = volume.affine[:3, :3] * steps
    points = np.argwhere(inside > 0.5)
    if len(points) < _MIN_CELLS:
        return np.zeros((DESCRIPTOR_SIDE,) * 3, np.int8)
    centre = points.mean(axis=0)
    cell_mm = (
        _FIELD_OF_VIEW
        * np.sqrt(np.square((points - centre) @ axes.T).sum(axis=1).mean())
        / DESCRIPTOR_SIDE
    )
    blur = 0.5 * cell_mm / np.linalg.norm(axes, axis=0)
    coordinates = np.linalg.solve(axes, _CELLS * cell_mm) + centre[:, None]
    total, share = (
        ndimage.map_coordinates(ndimage.gaussian_filter(image, blur), coordinates, order=1).reshape(
            [DESCRIPTOR_SIDE] * 3
        )
        for image in (weighted, inside)
    )
    is_deep = ndimage.binary_erosion(share > 0.5, iterations=2)
    local_mean = ndimage.gaussian_filter(total, 0.8) / ndimage.gaussian_filter(share, 0.8).clip(
        1e-3
    )
    pattern = (total / share.clip(1e-3) - local_mean) * is_deep
    deviation = pattern[is_deep].std() if is_deep.sum() >= _MIN_CELLS else 0
    if deviation <= 1e-4 * np.abs(total).max():
        return np.zeros((DESCRIPTOR_SIDE,) * 3, np.int8)
    return (pattern * _LEVELS_PER_DEVIATION / deviation).round().clip(-127, 127).astype(np.int8)


def _block_average(voxels: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Downsample a volume by averaging blocks of `steps` voxels, dropping incomplete blocks."""
    for axis in (2, 1, 0):
        along, step = np.moveaxis(voxels, axis, 0), int(steps[axis])
        total = along[step - 1 :: step].astype(np.float32)
        for start in range(step - 1):
            total += along[start::step][: len(total)]
        voxels = np.moveaxis(total / np.float32(step), 0, axis)
    return voxels


def find_similar_scans(
    descriptors: Sequence[np.ndarray], splits: Sequence[str]
) -> list[SimilarScans]:
    """Find the pairs of scans in different splits that look like the same head.

    Alignment is slow, so only the pairs that are most similar without alignment are compared.

    Args:
        descriptors: The result of `compute_descriptor` for each scan.
        splits: The split of each scan, in the same order.

    Returns:
        The pairs whose similarity is at least `MIN_SIMILARITY`.
    """
    pairs = sorted(
        {(min(pair), max(pair)) for pair in _candidate_pairs(descriptors, np.array(splits))}
    )
    scored = (SimilarScans(a, b, similarity(descriptors[a], descriptors[b])) for a, b in pairs)
    return [candidate for candidate in scored if candidate.similarity >= MIN_SIMILARITY]


def coarse_descriptors(descriptors: Sequence[np.ndarray]) -> np.ndarray:
    """Return descriptors at half resolution as unit rows, whose products are their correlations."""
    coarse = np.array(
        [_block_average(descriptor, np.full(3, 2)).ravel() for descriptor in descriptors]
    )
    return coarse / np.linalg.norm(coarse, axis=1, keepdims=True).clip(1e-6)


def _candidate_pairs(
    descriptors: Sequence[np.ndarray], splits: np.ndarray
) -> Iterator[tuple[int, int]]:
    """Yield index pairs of each validation or test scan and its closest scans in other splits.

    Closeness is the correlation of the scans' small summary volumes (see `compute_descriptor`), at
    half resolution and without alignment.
    """
    coarse = coarse_descriptors(descriptors)
    held_out = np.flatnonzero(splits != "train")
    count = max(_MIN_NEIGHBOURS, _PAIRS_TRIED // max(len(held_out), 1))
    for block in np.split(held_out, range(_SCANS_PER_BLOCK, len(held_out), _SCANS_PER_BLOCK)):
        correlations = np.abs(coarse[block] @ coarse.T) * (splits[block, None] != splits)
        for one, row in zip(block, correlations, strict=True):
            nearest = np.argsort(-row)[:count]
            yield from ((int(one), int(other)) for other in nearest if row[other] > 0)


def similarity(one: np.ndarray, other: np.ndarray) -> float:
    """Return the correlation of two scans' descriptors after aligning them, from 0 to 1.

    A descriptor is a small 3D image of the pattern inside a head. The second is rotated, shifted
    and scaled in a few Gauss-Newton steps, and the best correlation is returned. The sign is
    dropped, as one contrast may reverse another.

    Args:
        one: The result of `compute_descriptor` for a scan.
        other: The same for another scan.
    """
    is_inside = one.ravel() != 0
    cells, reference = _CELLS[:, is_inside].T, one.ravel()[is_inside].astype(float)
    slopes = np.array(
        [gradient.ravel()[is_inside] for gradient in np.gradient(one.astype(float))]
    ).T
    # The pattern's derivatives by rotation, shift and scale. Scale is fitted too, because each
    # cube's size is only an estimate.
    jacobian = np.c_[np.cross(cells, slopes), slopes, (cells * slopes).sum(axis=1)]
    rotation, shift, best = np.eye(3), np.zeros(3), 0.0
    for _ in range(_ALIGNMENT_STEPS):
        coordinates = (cells @ rotation.T + shift).T + (DESCRIPTOR_SIDE - 1) / 2
        resampled = ndimage.map_coordinates(other, coordinates, np.float64, order=1)
        both = resampled != 0
        if both.sum() < max(_MIN_CELLS, len(reference) / 2):
            break
        a, b = reference[both], resampled[both]
        best = max(best, abs(a @ b) / float(np.linalg.norm(a) * np.linalg.norm(b)))
        basis = np.c_[a, jacobian[both]]
        gain, *step = np.linalg.solve(basis.T @ basis + np.eye(8), basis.T @ b)
        move = -np.array(step) / (gain or 1)
        shift = shift + rotation @ move[3:6]
        rotation = (
            rotation
            @ Rotation.from_rotvec(move[:3]).as_matrix()
            * (1 + np.clip(move[6], -0.05, 0.05))
        )
    return float(best)
