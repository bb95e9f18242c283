"""Testing an any-spacing model's uncertainty intervals on the scan that it has just restored.

Intervals are calibrated on validation scans, and are too narrow for a scan with more fine detail
than those have. A thick-slice scan is sharp within its slices, so it can be its own test: thick
slices are simulated along an in-plane axis, restored, and compared with the acquired slices.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from srdbm_dist.config.sections import COVERAGE
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.network_inputs import MIN_TISSUE_INTENSITY, with_noise_level
from srdbm_dist.imaging.regions import Region
from srdbm_dist.imaging.resampling import apply_matrices
from srdbm_dist.inference.consistency import enforce_consistency

_MAX_VOXELS = 2_000_000  # HR voxels in the tested slices, which bounds the time and the memory
_MIN_SLICES = 6
_MIN_TESTED_VOXELS = 10_000

# These three constants were chosen to bring the coverage of validation scans close to 90%.
_NOISE_ALLOWANCE = 1.15  # the error that noise explains, in standard deviations of the noise
_SAFETY_FACTOR = 1.05  # errors between the slices are a little larger than those of the test
MIN_WIDENING = 0.9  # the test narrows the calibrated intervals to no less than this share

# Restores normalised LR slices on a geometry, and returns the result and its error scale.
Restore = Callable[[np.ndarray, Geometry], tuple[np.ndarray, np.ndarray | None]]


def measure_interval_factor(
    restore: Restore, lr: np.ndarray, hr: np.ndarray, geometry: Geometry
) -> float | None:
    """Measure the factor that turns a model's error scale into a 90% interval on one scan.

    Args:
        restore: The model.
        lr: The normalised scan on the HR pixels, with the through-plane axis last.
        hr: The model's normalised result for `lr`.
        geometry: The grids of `lr` and `hr`, and the noise level of `lr`.

    Returns:
        The factor, or None if the scan has too little tissue.
    """
    is_tissue = lr > MIN_TISSUE_INTENSITY
    region = _central_slices(is_tissue, geometry)
    hr_region = geometry.covered(region)
    if np.count_nonzero(hr[hr_region] > MIN_TISSUE_INTENSITY) < _MIN_TESTED_VOXELS:
        return None
    slices = geometry.degradation._replace(width=(1, 1, geometry.degradation.width[2]))
    part = replace(geometry.part(region, hr_region), degradation=slices)
    # The model's result is smoother than the scan, and would be too easy to restore.
    reference = enforce_consistency(hr[hr_region], lr[region], part).T

    turned = Geometry.of_hr(reference.shape, slices._replace(kernel="gaussian"))
    thick = apply_matrices(reference, [None, None, turned.matrix(2)])
    result, scale = restore(thick, with_noise_level(thick, turned, MIN_TISSUE_INTENSITY))
    assert scale is not None
    # Only the acquired slices are true, so the errors and their scale are averaged over those.
    to_slices = [None, None, part.matrix(2)]
    errors, scale = (apply_matrices(each.T, to_slices) for each in (result - reference, scale))
    is_tested = is_tissue[region] & (scale > 0)
    if np.count_nonzero(is_tested) < _MIN_TESTED_VOXELS:
        return None
    # The test counts the noise of the acquired slices as detail, but the true image lacks it.
    noise = _NOISE_ALLOWANCE * (geometry.degradation.noise or 0)
    errors = np.sqrt(np.maximum(errors[is_tested] ** 2 - noise**2, 0))
    return _SAFETY_FACTOR * float(np.quantile(errors / scale[is_tested], COVERAGE))


def tested_slice_count(geometry: Geometry) -> int:
    """Return how many of a scan's LR slices the test restores again."""
    height, width, depth = geometry.lr_shape
    count = int(_MAX_VOXELS / (height * width * geometry.degradation.ratio[2]))
    return min(max(count, _MIN_SLICES), depth)


def _central_slices(is_tissue: np.ndarray, geometry: Geometry) -> Region:
    """Return the LR region of the tested slices, which lie around the middle of the tissue."""
    (height, width, depth), count = is_tissue.shape, tested_slice_count(geometry)
    tissue_so_far = is_tissue.sum((0, 1)).cumsum()
    middle = int(tissue_so_far.searchsorted(tissue_so_far[-1] / 2))
    start = min(max(0, middle - count // 2), depth - count)
    return slice(0, height), slice(0, width), slice(start, start + count)
