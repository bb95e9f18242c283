"""A baseline script that enlarges a NIfTI scan fourfold with SciPy's cubic interpolation.

It is what a user without a model would run: `python cubic.py cubic LOW.nii.gz HIGH.nii.gz`.
"""

import sys
from typing import Any

import nibabel as nib
import numpy as np
from scipy import ndimage

if __name__ == "__main__":
    low: Any = nib.load(sys.argv[-2])
    high = ndimage.zoom(low.get_fdata(dtype=np.float32), 4, mode="nearest", grid_mode=True)
    nib.save(nib.Nifti1Image(high, low.affine @ np.diag([0.25, 0.25, 0.25, 1])), sys.argv[-1])
