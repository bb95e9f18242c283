"""Scores within the labelled regions of one scan, such as its lesions.

Intensities are fractions of the HR intensity window, as for the slice metrics, but they are not
clipped. Bright lesions often lie above the window, where clipping would hide their errors.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from srdbm_dist.data.store.contents import ScanRecord
from srdbm_dist.evaluation.averages import Row
from srdbm_dist.metrics.image_quality import psnr, ssim_map

SURROUNDINGS_MM = 3  # how far from a region its surroundings reach
MIN_CONTRAST = 0.05  # below this true contrast, the recovered fraction would be mostly noise
SIZE_LIMITS_MM = (3, 5, 8, 12, 20)  # the upper ends of the ranges of diameter

Box = tuple[slice, ...]


@dataclass(frozen=True)
class Region:
    """The voxels of a label, or of one connected structure of a label, and those around them.

    Attributes:
        label: The label's value.
        box: The part of the volume that holds the region and its surroundings.
        inside: The region, as a boolean mask of the box.
        around: The surroundings, as a boolean mask of the box.
    """

    label: int
    box: Box
    inside: np.ndarray
    around: np.ndarray

    def values(self, volume: np.ndarray) -> np.ndarray:
        """Return a volume's values in the region, as a 1D float64 array."""
        return volume[self.box][self.inside].astype(np.float64)

    def contrast(self, volume: np.ndarray) -> float | None:
        """Return the region's mean minus that of its surroundings, or None if it has none."""
        if not self.around.any():
            return None
        return float(self.values(volume).mean() - volume[self.box][self.around].mean(dtype=float))


class RegionScorer:
    """Finds the labelled regions of one scan once, and scores each method's result in them."""

    def __init__(
        self, scan: ScanRecord, hr: np.ndarray, foreground: np.ndarray, labels: np.ndarray
    ) -> None:
        """Find each label's voxels, its small connected structures, and their surroundings.

        Args:
            scan: The scan's record, which gives the spacing and the intensity window.
            hr: The true volume, in the scanner's units.
            foreground: The boolean foreground mask, of the same shape.
            labels: The integer label map, of the same shape. 0 means no label.
        """
        self._spacing, self._window = scan.spacing, scan.hr_window
        self._truth, self._foreground, self._labels = self._scaled(hr), foreground, labels
        self._regions: list[Region] = []
        self._structures: list[Region] = []
        # SciPy's memory grows with the largest value, and an atlas's ids can reach a billion.
        values = np.union1d(labels[labels > 0], [0]).astype(labels.dtype)
        ranks = values.searchsorted(labels)
        for rank, indices in ndimage.value_indices(ranks, ignore_value=0).items():
            self._regions.append(self._region_of(int(values[rank]), np.array(indices)))
            self._structures += self._small_structures(self._regions[-1])

    def score_labels(self, result: np.ndarray) -> Iterator[Row]:
        """Yield each label's error, bias and contrast, given a result in the scanner's units."""
        result = self._scaled(result)
        similarity = np.zeros(result.shape, np.float32)
        for index in np.flatnonzero(self._labels.any(axis=(0, 1))):
            similarity[:, :, index] = ssim_map(self._truth[:, :, index], result[:, :, index])
        for region in self._regions:
            truth, restored = region.values(self._truth), region.values(result)
            yield {
                "label": region.label,
                "voxels": len(truth),
                "psnr": psnr(truth, restored),
                "ssim": float(region.values(similarity).mean()),
                "mae": float(np.abs(restored - truth).mean()),
                "bias": float((restored - truth).mean()),
                **self._contrasts(region, result),
            }

    def score_structures(self, result: np.ndarray) -> Iterator[Row]:
        """Yield each small structure's size and contrast, given a result in the scanner's units."""
        result = self._scaled(result)
        for number, structure in enumerate(self._structures, 1):
            voxels = int(structure.inside.sum())
            yield {
                "label": structure.label,
                "structure": number,
                "voxels": voxels,
                "diameter_mm": self._diameter(voxels),
                **self._contrasts(structure, result),
            }

    def _scaled(self, volume: np.ndarray) -> np.ndarray:
        low, high = self._window
        return (volume - low) / (high - low)

    def _diameter(self, voxels: int) -> float:
        """Return the diameter in mm of a sphere with the volume of this many voxels."""
        return math.cbrt(6 / math.pi * voxels * math.prod(self._spacing))

    def _contrasts(self, region: Region, result: np.ndarray) -> Row:
        """Return a region's contrast in the result and in the truth, and the ratio of the two."""
        restored, true = region.contrast(result), region.contrast(self._truth)
        recovered = None
        if restored is not None and true is not None and abs(true) >= MIN_CONTRAST:
            recovered = restored / true
        return {"contrast": restored, "true_contrast": true, "contrast_recovered": recovered}

    def _region_of(self, label: int, indices: np.ndarray) -> Region:
        """Build a region from its voxels' indices in the volume, an array of shape (3, voxels).

        The surroundings leave out the background, whose zeros would pass for contrast, and other
        structures of the same label.
        """
        margin = np.ceil(SURROUNDINGS_MM / np.array(self._spacing)).astype(int)
        start = np.maximum(indices.min(axis=1) - margin, 0)
        box = tuple(map(slice, start, indices.max(axis=1) + margin + 1))
        inside = np.zeros(self._labels[box].shape, bool)
        inside[tuple(indices - start[:, None])] = True
        distance = ndimage.distance_transform_edt(~inside, sampling=self._spacing)
        is_near = distance <= SURROUNDINGS_MM + 1e-3  # headers round a spacing of 1 mm either way
        around = is_near & self._foreground[box] & (self._labels[box] != label)
        return Region(label, box, inside, around)

    def _small_structures(self, region: Region) -> Iterator[Region]:
        """Yield those connected parts of a label that are under the largest size limit."""
        parts, _ = ndimage.label(region.inside, np.ones((3, 3, 3)))
        start = np.array([side.start for side in region.box])
        for indices in ndimage.value_indices(parts, ignore_value=0).values():
            if self._diameter(len(indices[0])) < SIZE_LIMITS_MM[-1]:
                yield self._region_of(region.label, np.array(indices) + start[:, None])
