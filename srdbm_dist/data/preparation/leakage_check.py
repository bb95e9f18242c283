"""The last net: a warning of scans in different splits that look like one head.

How alike two heads are, by the pattern inside them.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from srdbm_dist.data.entries import Entry
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.utils.console import log

_MOST_LISTED = 10


def warn_of_lookalikes(sketches: Mapping[Entry, np.ndarray]) -> dict[str, list[str]]:
    """Returns the remarks for the report, by id."""
    scans, remarks, lines = list(sketches), defaultdict(list), []
    splits = [str(scan.split) for scan in scans]
    for first, second, _ in find_lookalikes(list(sketches.values()), splits):
        one, other = scans[first], scans[second]
        lines.append(" and ".join(f"{s.path} ({s.id}, {s.split})" for s in (one, other)))
        for scan, twin in ((one, other), (other, one)):
            remarks[scan.id].append(f"it looks like the same head as {twin.id}, in {twin.split}")
    if lines:
        more = len(lines[_MOST_LISTED:])
        log.warning(
            "Scans in different splits look like one head, which would flatter every score. If "
            "they are, make them one subject, by input.subject or a manifest, in a new store: %s",
            "; ".join(lines[:_MOST_LISTED]) + f"; and {more} more" * bool(more),
        )
    return dict(remarks)


SIDE = 32
LEAST_LIKENESS = 0.85
_VIEW = 3.2  # in root-mean-square radii of the anatomy
_LEVELS_A_DEVIATION = 32
_ALIGNING_STEPS = 8
_LEAST_NEAREST, _PAIRS_TRIED = 3, 300
_BLOCK = 512
_LEAST_CELLS = 500
_CELLS = np.indices((SIDE,) * 3).reshape(3, -1) - (SIDE - 1) / 2


class Lookalikes(NamedTuple):
    one: int
    other: int
    likeness: float


def sketch(volume: Volume, mask: np.ndarray) -> np.ndarray:
    """The anatomy's inner pattern on a small cube about its centre, without its outline."""
    steps = np.maximum(np.array(mask.shape) // (2 * SIDE), 1)
    inside, weighted = _binned(mask, steps), _binned(volume.voxels * mask, steps)
    axes = volume.affine[:3, :3] * steps
    points = np.argwhere(inside > 0.5)
    if len(points) < _LEAST_CELLS:
        return np.zeros((SIDE,) * 3, np.int8)
    centre = points.mean(axis=0)
    cell = _VIEW * np.sqrt(np.square((points - centre) @ axes.T).sum(axis=1).mean()) / SIDE
    blur = 0.5 * cell / np.linalg.norm(axes, axis=0)
    at = np.linalg.solve(axes, _CELLS * cell) + centre[:, None]
    total, share = (
        ndimage.map_coordinates(ndimage.gaussian_filter(each, blur), at, order=1).reshape(
            [SIDE] * 3
        )
        for each in (weighted, inside)
    )
    is_deep = ndimage.binary_erosion(share > 0.5, iterations=2)
    around = ndimage.gaussian_filter(total, 0.8) / ndimage.gaussian_filter(share, 0.8).clip(1e-3)
    pattern = (total / share.clip(1e-3) - around) * is_deep
    deviation = pattern[is_deep].std() if is_deep.sum() >= _LEAST_CELLS else 0
    if deviation <= 1e-4 * np.abs(total).max():
        return np.zeros((SIDE,) * 3, np.int8)
    return (pattern * _LEVELS_A_DEVIATION / deviation).round().clip(-127, 127).astype(np.int8)


def _binned(voxels: np.ndarray, steps: np.ndarray) -> np.ndarray:
    for axis in (2, 1, 0):
        along, step = np.moveaxis(voxels, axis, 0), int(steps[axis])
        total = along[step - 1 :: step].astype(np.float32)
        for start in range(step - 1):
            total += along[start::step][: len(total)]
        voxels = np.moveaxis(total / np.float32(step), 0, axis)
    return voxels


def find_lookalikes(sketches: Sequence[np.ndarray], splits: Sequence[str]) -> list[Lookalikes]:
    pairs = sorted({(min(pair), max(pair)) for pair in _nearest(sketches, np.array(splits))})
    found = (Lookalikes(a, b, likeness(sketches[a], sketches[b])) for a, b in pairs)
    return [each for each in found if each.likeness >= LEAST_LIKENESS]


def _nearest(sketches: Sequence[np.ndarray], splits: np.ndarray) -> Iterator[tuple[int, int]]:
    """For each scan outside training, those of other splits that are most alike as they lie."""
    coarse = np.array([_binned(each, np.full(3, 2)).ravel() for each in sketches])
    coarse /= np.linalg.norm(coarse, axis=1, keepdims=True).clip(1e-6)
    held_out = np.flatnonzero(splits != "train")
    count = max(_LEAST_NEAREST, _PAIRS_TRIED // max(len(held_out), 1))
    for block in np.split(held_out, range(_BLOCK, len(held_out), _BLOCK)):
        alike = np.abs(coarse[block] @ coarse.T) * (splits[block, None] != splits)
        for one, row in zip(block, alike, strict=True):
            nearest = np.argsort(-row)[:count]
            yield from ((int(one), int(other)) for other in nearest if row[other] > 0)


def likeness(one: np.ndarray, other: np.ndarray) -> float:
    """Their correlation once aligned, without its sign, as one contrast may reverse another."""
    is_inside = one.ravel() != 0
    cells, wanted = _CELLS[:, is_inside].T, one.ravel()[is_inside].astype(float)
    slopes = np.array([each.ravel()[is_inside] for each in np.gradient(one.astype(float))]).T
    # How the pattern changes with a turn, a shift and a scaling: the cubes' sizes are estimates.
    changes = np.c_[np.cross(cells, slopes), slopes, (cells * slopes).sum(axis=1)]
    turn, shift, best = np.eye(3), np.zeros(3), 0.0
    for _ in range(_ALIGNING_STEPS):
        at = (cells @ turn.T + shift).T + (SIDE - 1) / 2
        seen = ndimage.map_coordinates(other, at, np.float64, order=1)
        both = seen != 0
        if both.sum() < max(_LEAST_CELLS, len(wanted) / 2):
            break
        a, b = wanted[both], seen[both]
        best = max(best, abs(a @ b) / float(np.linalg.norm(a) * np.linalg.norm(b)))
        basis = np.c_[a, changes[both]]
        gain, *step = np.linalg.solve(basis.T @ basis + np.eye(8), basis.T @ b)
        move = -np.array(step) / (gain or 1)
        shift = shift + turn @ move[3:6]
        turn = (
            turn @ Rotation.from_rotvec(move[:3]).as_matrix() * (1 + np.clip(move[6], -0.05, 0.05))
        )
    return float(best)
