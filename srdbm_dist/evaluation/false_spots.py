"""How often a result shows a small bright or dark spot that the truth does not have."""

import numpy as np
from scipy import ndimage, signal

from srdbm_dist.data.store.contents import ScanRecord
from srdbm_dist.evaluation.lesions import CONTRAST
from srdbm_dist.imaging.regions import bounding_box

DIAMETER_MM = 3
SEEN = CONTRAST / 3  # of the HR window: the least contrast of a spot
ABSENT = SEEN / 3  # the most that the truth may have there


class FalseSpots:
    """A spot's contrast is the mean in a ball, less that in the shell out to twice its diameter."""

    def __init__(self, scan: ScanRecord, hr: np.ndarray, mask: np.ndarray) -> None:
        spacing, (low, high) = np.array(scan.spacing), scan.hr_window
        # Thick slices must not leave the shell empty.
        radii = np.maximum(DIAMETER_MM / spacing, 1)
        offsets = np.ix_(*(np.arange(-int(r), int(r) + 1) / r for r in radii))
        distance = np.sqrt(sum(np.square(along) for along in offsets))
        ball, whole = distance <= 0.5, distance <= 1
        shell = whole & ~ball
        self._kernel = (ball / ball.sum() - shell / shell.sum()) / (high - low)
        self._box = bounding_box(mask)
        self._inside = ndimage.binary_erosion(mask[self._box], whole)
        self._litres = float(self._inside.sum() * spacing.prod() / 1e6)
        self._truth = self._contrast(hr)

    def per_litre(self, result: np.ndarray) -> float | None:
        """Of the foreground, without its rim. Voxels that touch are one spot."""
        contrast, count = self._contrast(result), 0
        for sign in (1, -1):
            is_false = (sign * contrast >= SEEN) & (sign * self._truth < ABSENT) & self._inside
            count += ndimage.label(is_false, np.ones((3, 3, 3)))[1]
        return count / self._litres if self._litres else None

    def _contrast(self, volume: np.ndarray) -> np.ndarray:
        return signal.fftconvolve(volume[self._box], self._kernel.astype(np.float32), "same")
