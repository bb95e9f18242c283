"""Image quality in the two planes orthogonal to a scan's slices, such as coronal and sagittal.

These planes show discontinuities between slices, which the scores of the slices themselves miss.
"""

from collections.abc import Iterator, Mapping
from fractions import Fraction
from itertools import count
from math import gcd
from statistics import fmean

import numpy as np

from srdbm_dist.config.sections import Plane
from srdbm_dist.data.store.contents import ScanRecord
from srdbm_dist.evaluation.averages import Row
from srdbm_dist.imaging.geometry import plane_across
from srdbm_dist.metrics.definitions import METRICS, SliceScorer

MIN_FOREGROUND = 0.05  # a slice with a smaller fraction of foreground is not scored


def find_orthogonal_slices(
    scan: ScanRecord, mask: np.ndarray
) -> Iterator[tuple[Plane, int, list[int]]]:
    """Find the slices that contain anatomy in each of the two planes orthogonal to a scan's own.

    Args:
        scan: The scan's record, which names the scan's own plane.
        mask: The 3D foreground, with the through-plane axis last.

    Yields:
        A plane's name, the array axis normal to that plane, and the indices along that axis of the
        slices with at least 5% foreground. A plane without such slices is skipped.
    """
    for axis in (1, 0):
        foreground_fraction = mask.mean(axis=(1 - axis, 2))
        if indices := np.flatnonzero(foreground_fraction >= MIN_FOREGROUND).tolist():
            yield plane_across(scan.plane, axis), axis, indices


def coprime_stride(stride: int, ratio: float) -> int:
    """Return the smallest slice stride, from `stride` up, that is coprime with the LR voxel period.

    Errors depend on where a slice lies within its LR voxel, so a stride that skips some of those
    positions biases the scores.

    Args:
        stride: The requested step between scored HR slices.
        ratio: The LR spacing divided by the HR spacing, along the same axis.
    """
    period = Fraction(ratio).limit_denominator(4).numerator
    return next(candidate for candidate in count(stride) if gcd(candidate, period) == 1)


def score_planes(
    scan: ScanRecord,
    truth: np.ndarray,
    result: np.ndarray,
    mask: np.ndarray,
    strides: list[int],
    scorers: Mapping[str, SliceScorer],
) -> Iterator[Row]:
    """Score a restored volume against the truth in the two planes orthogonal to the scan's slices.

    Args:
        scan: The scan's record.
        truth: The HR volume on [0, 1], with the through-plane axis last.
        result: The restored volume, of the same shape and range.
        mask: The boolean foreground, of the same shape.
        strides: The step between scored slices, for each array axis.
        scorers: Each metric's scoring function, by name. Only the metrics that are declared with
            `in_orthogonal_planes` are used.

    Yields:
        One row per plane, with each metric's mean over the slices, or None where the metric is
        undefined, as SSIM is for a scan of very few slices.
    """
    for plane, axis, indices in find_orthogonal_slices(scan, mask):
        sections = [
            (take_slice(truth, axis, i), [take_slice(result, axis, i)], take_slice(mask, axis, i))
            for i in indices[:: strides[axis]]
        ]
        row: Row = {"plane": plane}
        for name, scorer in scorers.items():
            if name in METRICS and METRICS[name].in_orthogonal_planes:
                scores = [scorer(*arguments)[0] for arguments in sections]
                defined = [score for score in scores if score is not None]
                row[name] = fmean(defined) if defined else None
        yield row


def take_slice(volume: np.ndarray, axis: int, index: int) -> np.ndarray:
    """Return the 2D slice of a volume at an index along an axis, as a view."""
    return np.moveaxis(volume, axis, 0)[index]
