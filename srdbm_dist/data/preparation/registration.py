"""Rigidly registering an acquired low-resolution (LR) scan to its high-resolution (HR) scan."""

from typing import NamedTuple

import numpy as np
import SimpleITK

from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.imaging.resampling import resample_to_spacing

# In HR voxels. Correcting a smaller movement would gain less than the interpolation loses.
MIN_MOVEMENT = 0.25
_MAX_VOXELS = 500_000  # larger volumes are downsampled for the registration


class RigidMovement(NamedTuple):
    """The rigid movement of the anatomy between an HR scan and its acquired LR scan.

    Attributes:
        matrix: A 4 × 4 matrix from a point in the HR scan to the same tissue in the LR scan, in RAS
            millimetres.
        millimetres: The furthest that any point of the anatomy moved.
        degrees: The angle of the rotation.
    """

    matrix: np.ndarray
    millimetres: float  # the most that any of the anatomy moved
    degrees: float

    def correct_affine(self, lr: Volume) -> Volume:
        """Return the LR volume with its affine corrected for the movement, without resampling."""
        return Volume(lr.voxels, np.linalg.inv(self.matrix) @ lr.affine)


def estimate_movement(
    simulated: Volume, acquired: Volume, hr_spacing: float
) -> RigidMovement | None:
    """Estimate the rigid movement between a simulated and an acquired LR scan, by correlation.

    Args:
        simulated: The HR scan, degraded to low resolution. Voxels that are zero are ignored.
        acquired: The acquired LR scan.
        hr_spacing: The HR scan's smallest voxel side, in mm.

    Returns:
        The transform from the HR scan to the acquired scan, or None if it moves the anatomy by less
        than a quarter of an HR voxel or no better fit is found.
    """
    # Only the HR scan may be masked, so its background must not count.
    inside = Volume((simulated.voxels != 0).astype(np.float32), simulated.affine)
    side = (simulated.voxels.size * simulated.spacing.prod() / _MAX_VOXELS) ** (1 / 3)
    fixed, mask, moving = (_to_itk_image(volume, side) for volume in (simulated, inside, acquired))
    points = (simulated.affine[:3, :3] @ np.nonzero(inside.voxels)).T + simulated.affine[:3, 3]
    transform = SimpleITK.Euler3DTransform(points.mean(axis=0).tolist())

    method = SimpleITK.ImageRegistrationMethod()
    method.SetNumberOfWorkUnits(1)  # a fixed order of summation keeps stores reproducible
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
    except RuntimeError:  # too few voxels, or the scans stopped overlapping
        return None
    matrix = np.eye(4)
    matrix[:3, :3] = np.reshape(transform.GetMatrix(), (3, 3))
    matrix[:3, 3] = transform.TransformPoint((0, 0, 0))
    moved = np.linalg.norm(points @ matrix[:3, :3].T + matrix[:3, 3] - points, axis=1).max()
    if moved < MIN_MOVEMENT * hr_spacing or not method.GetMetricValue() < before:
        return None
    angle = np.arccos(np.clip((np.trace(matrix[:3, :3]) - 1) / 2, -1, 1))
    return RigidMovement(matrix, float(moved), float(np.degrees(angle)))


def _to_itk_image(volume: Volume, min_spacing: float) -> SimpleITK.Image:
    """Convert a volume to a SimpleITK image whose voxels are at least `min_spacing` mm a side.

    The image stays in RAS rather than ITK's usual LPS, which makes no difference to a registration.
    """
    if min_spacing > volume.spacing.min():
        volume = resample_to_spacing(
            volume, np.maximum(volume.spacing, min_spacing).tolist(), order=1
        )
    image = SimpleITK.GetImageFromArray(np.ascontiguousarray(volume.voxels.T, np.float32))
    image.SetSpacing(volume.spacing.tolist())
    image.SetDirection((volume.affine[:3, :3] / volume.spacing).ravel().tolist())
    image.SetOrigin(volume.affine[:3, 3].tolist())
    return image
