"""Rigidly registering an acquired LR scan to its HR scan."""

from typing import NamedTuple

import numpy as np
import SimpleITK

from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.imaging.resampling import to_spacing

# A smaller movement, in HR voxels, would gain less than interpolating for it loses.
LEAST_MOVEMENT = 0.25
_MOST_VOXELS = 500_000


class Alignment(NamedTuple):
    """`matrix` takes a place in the HR scan to the same tissue in the LR scan, in RAS mm."""

    matrix: np.ndarray
    millimetres: float  # the most that any of the anatomy moved
    degrees: float

    def applied_to(self, lr: Volume) -> Volume:
        return Volume(lr.voxels, np.linalg.inv(self.matrix) @ lr.affine)


def align(simulated: Volume, acquired: Volume, hr_spacing: float) -> Alignment | None:
    """`simulated` is the HR scan, degraded. None if they are in place, or no fit is found."""
    # Only the HR scan may be masked, so its background must not count.
    inside = Volume((simulated.voxels != 0).astype(np.float32), simulated.affine)
    side = (simulated.voxels.size * simulated.spacing.prod() / _MOST_VOXELS) ** (1 / 3)
    fixed, mask, moving = (_as_itk(each, side) for each in (simulated, inside, acquired))
    points = (simulated.affine[:3, :3] @ np.nonzero(inside.voxels)).T + simulated.affine[:3, 3]
    transform = SimpleITK.Euler3DTransform(points.mean(axis=0).tolist())

    method = SimpleITK.ImageRegistrationMethod()
    method.SetNumberOfWorkUnits(1)  # sums then have one order, and a store one content
    method.SetMetricAsCorrelation()
    method.SetMetricFixedMask(mask > 0.5)
    method.SetInterpolator(SimpleITK.sitkLinear)
    method.SetOptimizerAsRegularStepGradientDescent(2, 0.005, 200, 0.8, 1e-8)
    method.SetOptimizerScalesFromPhysicalShift()
    method.SetShrinkFactorsPerLevel([2, 1])
    method.SetSmoothingSigmasPerLevel([2 * max(fixed.GetSpacing()), 0])
    method.SetInitialTransform(transform)
    try:
        before = method.MetricEvaluate(fixed, moving)
        method.Execute(fixed, moving)
    except RuntimeError:  # too few voxels, or no overlap on the way
        return None
    matrix = np.eye(4)
    matrix[:3, :3] = np.reshape(transform.GetMatrix(), (3, 3))
    matrix[:3, 3] = transform.TransformPoint((0, 0, 0))
    moved = np.linalg.norm(points @ matrix[:3, :3].T + matrix[:3, 3] - points, axis=1).max()
    if moved < LEAST_MOVEMENT * hr_spacing or not method.GetMetricValue() < before:
        return None
    angle = np.arccos(np.clip((np.trace(matrix[:3, :3]) - 1) / 2, -1, 1))
    return Alignment(matrix, float(moved), float(np.degrees(angle)))


def _as_itk(volume: Volume, least_side: float) -> SimpleITK.Image:
    """In RAS rather than ITK's usual LPS, which is all one to a registration."""
    if least_side > volume.spacing.min():
        volume = to_spacing(volume, np.maximum(volume.spacing, least_side).tolist(), order=1)
    image = SimpleITK.GetImageFromArray(np.ascontiguousarray(volume.voxels.T, np.float32))
    image.SetSpacing(volume.spacing.tolist())
    image.SetDirection((volume.affine[:3, :3] / volume.spacing).ravel().tolist())
    image.SetOrigin(volume.affine[:3, 3].tolist())
    return image
