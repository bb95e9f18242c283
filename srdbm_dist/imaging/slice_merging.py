"""Testing a super-resolution method on a scan's own slices, without a high-resolution reference.

Each pair of adjacent slices is averaged into one slice that is twice as thick. The method restores
these merged slices on a fine grid. Its result, averaged over each acquired slice, should then give
that slice back. All arrays have the through-plane axis last.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.imaging.resampling import apply_matrices, spline_matrix

MIN_SLICES = 6  # three pairs, because the first and the last pair are not scored
_MIN_BRIGHTNESS = 0.1  # of a scored voxel, as a fraction of the intensity window
_MIN_SQUARED_ERROR = 1e-10  # limits the PSNR of an exact result to 100 dB

# Takes the merged slices. Returns a finer volume with the same field of view, and the half-width
# of each of its voxels' intervals or None.
Restorer = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray | None]]


@dataclass(frozen=True)
class SliceComparison:
    """A scan's acquired slices, and the estimates of them that were made from the merged slices.

    All arrays have the same shape, and all but `is_scored` are in the scan's intensity units.

    Attributes:
        acquired: The acquired slices, without the last one if their number is odd.
        restored: The method's result, averaged over each acquired voxel.
        cubic: The cubic spline through the merged slices, at the centre of each acquired slice.
        interval: The half-width of the method's intervals, averaged like `restored`, or None.
        is_scored: The mask of the voxels that count.
        window: The range of intensities that is the PSNR's peak.
    """

    acquired: np.ndarray
    restored: np.ndarray
    cubic: np.ndarray
    interval: np.ndarray | None
    is_scored: np.ndarray
    window: Window

    def absolute_errors(self, estimate: np.ndarray) -> np.ndarray:
        """Return how far an estimate is from the acquired slices, in each scored voxel."""
        return np.abs(estimate[self.is_scored].astype(float) - self.acquired[self.is_scored])

    def psnr(self, estimate: np.ndarray) -> float:
        """Return the PSNR of an estimate of the acquired slices, in dB, over the scored voxels."""
        errors = self.absolute_errors(estimate) / (self.window.high - self.window.low)
        return -10 * math.log10(max(np.square(errors).mean(), _MIN_SQUARED_ERROR))

    @property
    def coverage(self) -> float | None:
        """The fraction of scored voxels that lie within the averaged intervals, if there are any.

        An acquired voxel lies within them whenever all of its fine voxels lie within their own.
        It often does otherwise too, since errors of opposite sign cancel in the average.
        """
        if self.interval is None:
            return None
        return float(np.mean(self.absolute_errors(self.restored) <= self.interval[self.is_scored]))


def merge_pairs(slices: np.ndarray) -> np.ndarray:
    """Average each pair of adjacent slices, leaving out the last slice if their number is odd."""
    return (slices[:, :, :-1:2] + slices[:, :, 1::2]) / 2


def merged_thickness(thickness: float, spacing: float) -> float:
    """Return the thickness of the one slice that blurs as much as two merged slices do.

    Two slices with a gap or an overlap do not add up to a rectangular profile, so the profiles'
    variances are matched. Slices that just touch give twice their thickness.

    Args:
        thickness: The thickness of an acquired slice.
        spacing: The distance between the centres of acquired slices, in the same unit.
    """
    return math.sqrt(thickness**2 + 3 * spacing**2)


def scoring_window(slices: np.ndarray) -> Window:
    """Return the intensity range from 0 to the 99th percentile of a scan's above-average voxels.

    For a scan with a negative background, as after z-scoring, the range starts at that background.
    """
    low = min(0.0, Window.of(slices).low)
    bright = slices[slices > slices.mean()]
    return Window(low, float(np.percentile(bright, 99)) if len(bright) else low + 1)


def scored_voxels(slices: np.ndarray, window: Window) -> np.ndarray:
    """Return the mask of the tissue in an even number of slices, without the outermost pairs.

    The mask is taken from the merged slices, so it does not favour either slice of a pair. The
    outermost pairs are left out, because they have a neighbour on one side only.
    """
    is_tissue = window.to_unit(merge_pairs(slices)) > _MIN_BRIGHTNESS
    is_tissue[:, :, [0, -1]] = False
    return is_tissue.repeat(2, axis=2)


def compare_with_acquired(
    slices: np.ndarray, restore: Restorer, relative_thickness: float = 1
) -> SliceComparison:
    """Merge a scan's slices in pairs, restore them, and set the result beside the acquired slices.

    Args:
        slices: The acquired slices, of shape (x, y, slices).
        restore: The method. It sees only the merged slices. Its result must cover their field of
            view exactly, with at least as many voxels as `slices` along each axis.
        relative_thickness: The slices' thickness divided by their spacing. It is below 1 with gaps,
            which are left out of the average, and above 1 for slices that overlap.

    Raises:
        ValueError: If there are fewer than `MIN_SLICES` slices.
    """
    if slices.shape[2] < MIN_SLICES:
        raise ValueError(f"{slices.shape[2]} slices are too few; {MIN_SLICES} are needed.")
    acquired = slices[:, :, : slices.shape[2] // 2 * 2].astype(np.float32, copy=False)
    merged, window = merge_pairs(acquired), scoring_window(acquired)
    centres = (np.arange(acquired.shape[2]) - 0.5) / 2  # as indices of the merged slices
    cubic = merged @ spline_matrix(merged.shape[2], centres, 3).T.astype(np.float32)

    fine, interval = restore(merged)
    ratio = tuple(np.divide(fine.shape, acquired.shape).tolist())
    width = (*ratio[:2], max(1, ratio[2] * relative_thickness))
    averaging = Geometry.of_lr(acquired.shape, Degradation(ratio, width, "box")).matrices()
    return SliceComparison(
        acquired,
        apply_matrices(fine, averaging),
        cubic,
        None if interval is None else apply_matrices(interval, averaging),
        scored_voxels(acquired, window),
        window,
    )
