"""A baseline script that resamples a NIfTI scan to 1 mm voxels with SciPy's cubic interpolation.

It is what a user without a model would run: `python resample.py THICK FINE`.
"""

import sys
from typing import Any

import nibabel as nib
import numpy as np
from scipy import ndimage

if __name__ == "__main__":
    thick: Any = nib.load(sys.argv[1])
    zooms = np.array(thick.header.get_zooms())
    fine = ndimage.zoom(thick.get_fdata(dtype=np.float32), zooms, mode="nearest", grid_mode=True)
    nib.save(nib.Nifti1Image(fine, thick.affine @ np.diag([*1 / zooms, 1])), sys.argv[2])
