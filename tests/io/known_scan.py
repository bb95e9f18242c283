"""One small scan, and the check that a file reads as it."""

import numpy as np
import SimpleITK

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.io.reader import read_scan
from tests.support import phantom

VOXELS = phantom(0, (14, 12, 10)).round()
AFFINE = np.array([[1.0, 0, 0, -7], [0, 2, 0, 3], [0, 0, 3, 11], [0, 0, 0, 1]])


def read(path, **options):
    """Read a scan with these `input.*` options."""
    return read_scan(path, InputConfig(**options))


def assert_reads_as(path, voxels=VOXELS, affine=AFFINE, **options):
    """Assert that a file has these voxels and this affine, in whatever storage order."""
    volume = read(path, **options).volume.in_plane("axial")
    expected = Volume(voxels, affine).in_plane("axial")
    assert volume.voxels.dtype == np.float32
    np.testing.assert_allclose(volume.voxels, expected.voxels, atol=1e-3)
    np.testing.assert_allclose(volume.affine, expected.affine, atol=1e-3)


def write_with_itk(path, voxels=VOXELS):
    """Write `voxels` with the geometry AFFINE, in the format that the extension names."""
    image = SimpleITK.GetImageFromArray(voxels.T)
    image.SetSpacing((1, 2, 3))
    image.SetOrigin((7, -3, 11))
    image.SetDirection((-1, 0, 0, 0, -1, 0, 0, 0, 1))
    SimpleITK.WriteImage(image, str(path))
    return path
