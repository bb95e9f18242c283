"""Warning about a scan that no model should be given as it is: a wrong kind of image, or header.

Each warning is a sentence without its subject, and the caller puts the scan's name in front.
"""

from pathlib import Path
from typing import Any

import numpy as np

from srdbm_dist.config.sections import Plane
from srdbm_dist.imaging.geometry import Volume, describe_spacing, plane_of_axis
from srdbm_dist.imaging.label_maps import is_label_map
from srdbm_dist.imaging.outliers import SeparatedOutliers
from srdbm_dist.io import auxiliary_files
from srdbm_dist.io.formats import split_extension
from srdbm_dist.io.scan import Scan
from srdbm_dist.io.sidecars import read_sidecars
from srdbm_dist.io.slice_metadata import stated_slice_axis
from srdbm_dist.utils.console import log

_MAX_LABEL_VALUES = 32  # an image with no more distinct values than this is not a scan
_HOUNSFIELD_AIR, _HOUNSFIELD_TISSUE = (-1100, -900), (-150, 100)
_PHASE_LIMITS = (np.pi, 4096)  # in radians, and in Siemens' units
# A stated slice axis is not believed if another axis has a spacing this many times as large.
_MAX_COARSER_AXIS = 2.5


def image_kind_warnings(source: Path, scan: Scan, lr: Volume) -> list[str]:
    """Return a warning if a scan seems not to be an MR magnitude image.

    DICOM says what it holds, and its reader has noted that. For other formats, the sidecar, the
    file's name and the voxels are examined.

    Args:
        source: The path from which the scan was read.
        scan: The scan.
        lr: Its volume, with the through-plane axis last.
    """
    if scan.dicom_file:
        return []
    values = read_sidecars(source).values
    types = values.get("ImageType")
    marks = [*(types if isinstance(types, list) else []), values.get("ComplexImageComponent")]
    part = auxiliary_files.complex_part({str(mark) for mark in marks})
    named_kind = auxiliary_files.classify_auxiliary_file((), split_extension(source)[0])
    sample = lr.voxels[:: 1 + len(lr.voxels) // 128, :: 1 + lr.voxels.shape[1] // 128]
    if notes := auxiliary_files.image_kind_notes(str(values.get("Modality")), part):
        return [f"has a sidecar that says {notes[0]}."]
    if is_label_map(lr.voxels) or len(np.unique(sample)) <= _MAX_LABEL_VALUES:
        return [
            "is a label map or a mask, by its voxels, and the result will have values between the "
            "labels. To carry a label map to the output grid, use `srdbm predict --labels`."
        ]
    if _is_in_hounsfield_units(sample):
        return ["looks like a CT scan in Hounsfield units, and srdbm's models are made for MRI."]
    if any(np.allclose([-sample.min(), sample.max()], limit, 0.01) for limit in _PHASE_LIMITS):
        return ["looks like a phase image, and srdbm's models are made for magnitude images."]
    if named_kind in (auxiliary_files.KIND_LABELS, auxiliary_files.KIND_NOT_MAGNITUDE):
        return [f"is named like {named_kind}, and srdbm's models are made for magnitude images."]
    return []


def _is_in_hounsfield_units(voxels: np.ndarray) -> bool:
    """Return whether an image has CT's air near −1000, and most other voxels near 0."""
    body = voxels[voxels > _HOUNSFIELD_AIR[1]]
    air = np.count_nonzero(voxels >= _HOUNSFIELD_AIR[0]) - len(body)
    is_tissue = (body > _HOUNSFIELD_TISSUE[0]) & (body < _HOUNSFIELD_TISSUE[1]) & (body != 0)
    # Zeros do not count, because an MR scan with a padding of −1000 is mostly masked background.
    return bool(air > 0.02 * voxels.size and 0.3 * len(body) < np.count_nonzero(is_tissue))


def header_warnings(scan: Scan) -> list[str]:
    """Return a warning if a scan's affine is the identity, as when a script has lost its header."""
    if not np.array_equal(np.abs(scan.volume.affine), np.eye(4)):
        return []
    return [
        "has an identity affine, so its voxel size may have been lost. If its voxels are not "
        "really 1 mm cubes, correct the header."
    ]


def stated_plane(source: Path, scan: Scan) -> Plane | None:
    """Return the plane of the slices that a scan's header or sidecar states, or None.

    A statement that the spacing plainly contradicts, as after reorienting or reformatting, is
    ignored with a warning.
    """
    axis, spacing = stated_slice_axis(source, scan), scan.volume.spacing
    if axis is None:
        return None
    plane = plane_of_axis(scan.volume, axis)
    if spacing.max() < _MAX_COARSER_AXIS * spacing[axis]:
        return plane
    log.warning(
        "%s states %s slices, but its voxels of %s are far longer along another axis, so the "
        "spacing decides. To decide yourself, set data.plane.",
        *(source, plane, describe_spacing(spacing)),
    )
    return None


def outlier_warnings(outliers: SeparatedOutliers, lr: Volume, scan: Volume) -> list[str]:
    """Return a warning if a volume has extreme voxels, with the position of the most extreme.

    Args:
        outliers: The volume's outliers.
        lr: The volume's grid, with the through-plane axis last.
        scan: The same grid in the file's axis order.
    """
    if outliers.excess is None or not outliers.is_extreme:
        return []
    index = np.unravel_index(np.abs(outliers.excess).argmax(), outliers.excess.shape)
    value = outliers.ordinary[index] + outliers.excess[index]
    return [
        f"has extreme values in {np.count_nonzero(outliers.excess):,} of its voxels, such as "
        f"{value:.5g} at {describe_position(index, lr, scan)}. "
        "These voxels are enlarged without the model, and keep their values."
    ]


def describe_position(index: tuple[Any, ...], lr: Volume, scan: Volume) -> str:
    """Describe a voxel of `lr` by its index in the scan's own file and its position in RAS mm."""
    position = lr.affine @ [*index, 1]
    in_file = ", ".join(str(round(n)) for n in np.linalg.solve(scan.affine, position)[:3])
    return f"voxel ({in_file}), or ({', '.join(str(round(mm)) for mm in position[:3])}) mm"
