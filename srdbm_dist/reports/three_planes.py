"""A scan above its result, in three planes."""

import numpy as np
from PIL import Image
from scipy import ndimage

from srdbm_dist.reports.pictures import captioned_row, mosaic
from srdbm_dist.scans.geometry import PLANE_AXES, Volume
from srdbm_dist.scans.intensity import Window

_MOST_PIXELS = 320


def three_planes(before: Volume, after: Volume) -> Image.Image:
    """Through the middle of the anatomy. Both show their own voxels, without smoothing."""
    after = after.in_plane("axial")
    brightest = np.percentile(before.voxels[before.voxels >= before.voxels.mean()], 99.7)
    window, rows = Window(min(0.0, float(before.voxels.min())), float(brightest)), []
    is_bright = after.voxels > after.voxels.mean()
    spans = [np.flatnonzero(is_bright.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
    low, high = np.transpose([(span[0], span[-1]) if len(span) else (0, 0) for span in spans])
    # Off the midline, which shows little but the gap between hemispheres.
    centre = np.round(low + (high - low) * [0.38, 0.5, 0.55])
    extent = 1.06 * ((high - low + 1) * after.spacing).max()
    count = min(_MOST_PIXELS, round(extent / after.spacing.min()))
    offsets = (np.arange(2 * count) / (2 * count) - 0.5) * extent
    for name, volume in (("Input", before), ("Output", after)):
        mapping, images = np.linalg.inv(volume.affine) @ after.affine, {}
        for plane, directions in PLANE_AXES.items():
            across, up, normal = ("RAS".index(letter) for letter in directions)
            points = np.ones((4, len(offsets), len(offsets)))
            points[normal] = centre[normal]
            for axis, along in ((across, offsets[:, None]), (up, offsets)):
                points[axis] = (low[axis] + high[axis]) / 2 + along / after.spacing[axis]
            indices = np.tensordot(mapping[:3], points, 1)
            image = ndimage.map_coordinates(volume.voxels, indices, order=0, mode="grid-constant")
            images[f"{name}, {plane}"] = window.to_unit(image)
        rows.append([captioned_row(images, zoom=1)])
    return mosaic(rows)
