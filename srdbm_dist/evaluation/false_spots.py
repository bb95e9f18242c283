"""Counting of hallucinated spots: small bright or dark spots in a result that the truth lacks."""

import numpy as np
from scipy import ndimage, signal

from srdbm_dist.data.store.contents import ScanRecord
from srdbm_dist.evaluation.lesions import CONTRAST
from srdbm_dist.imaging.regions import bounding_box

DIAMETER_MM = 3
# Contrasts are fractions of the HR intensity window.
SEEN = CONTRAST / 3  # the least contrast in the result that counts as a spot
ABSENT = SEEN / 3  # a spot is false if the truth has less contrast than this there


class FalseSpotCounter:
    """A counter of the small spots that a restored volume shows and the true HR scan does not.

    The contrast at a voxel is the mean in a 3 mm ball minus the mean in the surrounding shell, out
    to twice the ball's diameter, as a fraction of the HR intensity window.

    Args:
        scan: The scan's record, which gives the spacing and the intensity window.
        hr: The true volume, in the scanner's units.
        mask: The boolean foreground, of the same shape.
    """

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
        self._true_contrast = self._contrast_map(hr)

    def per_litre(self, result: np.ndarray) -> float | None:
        """Return the number of false spots in a restored volume, per litre of foreground.

        The rim of the foreground, where the shell would reach outside, is left out. Voxels that
        touch count as one spot.

        Args:
            result: The restored volume, in the scanner's units and of the HR volume's shape.

        Returns:
            Spots per litre, or None if the foreground is all rim.
        """
        contrast, count = self._contrast_map(result), 0
        for sign in (1, -1):
            is_false = (
                (sign * contrast >= SEEN) & (sign * self._true_contrast < ABSENT) & self._inside
            )
            count += ndimage.label(is_false, np.ones((3, 3, 3)))[1]
        return count / self._litres if self._litres else None

    def _contrast_map(self, volume: np.ndarray) -> np.ndarray:
        """Return the ball-minus-shell contrast at each voxel of the foreground's bounding box."""
        return signal.fftconvolve(volume[self._box], self._kernel.astype(np.float32), "same")
