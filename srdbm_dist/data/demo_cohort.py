"""A synthetic cohort for the demo: the MNI152 template, deformed differently for each subject."""

from pathlib import Path

import numpy as np
from scipy import ndimage

from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.imaging.resampling import interpolate
from srdbm_dist.io.scan import Scan
from srdbm_dist.io.writers import write_nifti
from srdbm_dist.utils.files import write_csv

SPLITS = ("train",) * 5 + ("val",) + ("test",) * 2
SHAPE = (160, 192, 64)
# The first corner of a block through the ventricles, in the template's 1 mm voxels.
CORNER = (18, 20, 64)
CONTROL_SPACING = 16  # voxels between the control points of the random fields
DISPLACEMENT_MM = 2.0


def write_demo_cohort(folder: Path) -> Path:
    """Write eight randomly deformed copies of the MNI152 brain template, and a manifest of them.

    The subjects share one anatomy. Nothing is written if the manifest exists already.

    Args:
        folder: The folder for the NIfTI files and `cohort.csv`.

    Returns:
        The path of the manifest.
    """
    manifest = folder / "cohort.csv"
    if manifest.exists():
        return manifest
    from nilearn.datasets import load_mni152_template

    template = load_mni152_template(resolution=1)
    voxels = template.get_fdata(dtype=np.float32)
    affine = template.affine.copy()
    affine[:, 3] = template.affine @ [*CORNER, 1]
    rows = []
    for number, split in enumerate(SPLITS, 1):
        subject = f"demo-{number:02d}"
        deformed = _deform(voxels, np.random.default_rng(number))
        write_nifti(folder / f"{subject}.nii.gz", Scan(Volume(deformed, affine)))
        rows.append({"subject": subject, "path": f"{subject}.nii.gz", "split": split})
    write_csv(manifest, ("subject", "path", "split"), rows)
    return manifest


def _deform(template: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a block of the template with a smooth random warp, shift, bias field and gain."""
    controls = Geometry.of_hr(SHAPE, Degradation.by_factor([CONTROL_SPACING] * 3, "box"))

    def smooth_field() -> np.ndarray:
        return interpolate(rng.standard_normal(controls.lr_shape), controls.positions(), (3, 3, 3))

    positions = np.indices(SHAPE, dtype=np.float32)
    for axis in range(3):
        positions[axis] += CORNER[axis] + rng.uniform(-3, 3) + DISPLACEMENT_MM * smooth_field()
    warped = ndimage.map_coordinates(template, positions, order=1)
    return np.round(warped * (1 + 0.02 * smooth_field()) * rng.uniform(800, 1200))
