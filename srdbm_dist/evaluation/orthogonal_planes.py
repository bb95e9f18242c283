"""Quality across slices: the two planes that a stack of slices is not restored in."""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from itertools import count
from math import gcd
from statistics import fmean

import numpy as np

from srdbm_dist.config.sections import Plane
from srdbm_dist.data.store.contents import ScanRecord
from srdbm_dist.evaluation.averages import Row
from srdbm_dist.imaging.geometry import PLANE_AXES
from srdbm_dist.metrics.definitions import COLUMNS, SliceScorer

LEAST_FOREGROUND = 0.05

_PLANE_ACROSS = {axes[2]: plane for plane, axes in PLANE_AXES.items()}


def cross_sections(scan: ScanRecord, mask: np.ndarray) -> Iterator[tuple[Plane, int, list[int]]]:
    """Each other plane, the axis that cuts it, and the indices of its slices with anatomy."""
    for axis in (1, 0):
        share = mask.mean(axis=(1 - axis, 2))
        if indices := np.flatnonzero(share >= LEAST_FOREGROUND).tolist():
            yield _PLANE_ACROSS[PLANE_AXES[scan.plane][axis]], axis, indices


def fair_stride(stride: int, ratio: float) -> int:
    """The first from `stride` up that meets every position within an LR voxel."""
    period = Fraction(ratio).limit_denominator(4).numerator
    return next(fair for fair in count(stride) if gcd(fair, period) == 1)


def score_planes(
    scan: ScanRecord,
    truth: np.ndarray,
    guess: np.ndarray,
    mask: np.ndarray,
    strides: list[int],
    scorers: Mapping[str, SliceScorer],
) -> Iterator[Row]:
    """Both volumes are on [0, 1]."""
    for plane, axis, indices in cross_sections(scan, mask):
        sections = [
            (section(truth, axis, i), [section(guess, axis, i)], section(mask, axis, i))
            for i in indices[:: strides[axis]]
        ]
        row: Row = {"plane": plane}
        for name, scorer in scorers.items():
            if COLUMNS[name].in_orthogonal_planes:
                scores = [scorer(*arguments)[0] for arguments in sections]
                defined = [score for score in scores if score is not None]
                row[name] = fmean(defined) if defined else None
        yield row


def section(volume: np.ndarray, axis: int, index: int) -> np.ndarray:
    return np.moveaxis(volume, axis, 0)[index]
