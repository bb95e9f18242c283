"""Finding the slabs of a DICOM series, and choosing one of them.

A slab is here a separate stack of slices within one series, such as the stack through one disc of a
spine. The slabs of a series do not lie on one voxel grid, so they are read one at a time.
"""

import itertools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.errors import bullets
from srdbm_dist.io.dicom.headers import DicomImage, FrameGeometry
from srdbm_dist.io.dicom.stacks import MAX_STRAY_SHARE, are_parallel, slice_normal, slice_numbers
from srdbm_dist.io.scan import ScanError
from srdbm_dist.utils.grouping import group_by

_MIN_GAP_BETWEEN_SLABS = 1.5  # in slice spacings
_MIN_COSINE = 0.2  # stacks that are nearer to a right angle than this are a localiser's planes


class _Frame(NamedTuple):
    """One 2D frame of a DICOM file, with its index in that file."""

    image: DicomImage
    number: int
    plane: FrameGeometry


def choose_slab(path: Path, images: list[DicomImage], options: InputConfig) -> list[DicomImage]:
    """Return the images of the slab that `input.slab` chooses, or all images if there is one slab.

    A multi-frame image is returned with only the slab's frames selected.

    Args:
        path: The user's path for the scan, to name in the error message.
        images: The images of the series.
        options: The input settings.

    Raises:
        ScanError: If the series has several slabs, and `input.slab` is unset or out of range.
    """
    slabs = _find_slabs(images)
    if len(slabs) < 2:
        return images
    if options.slab is None or options.slab >= len(slabs):
        listed = bullets(f"{number}: {_describe(slab)}" for number, slab in enumerate(slabs))
        raise ScanError(
            path,
            f"its slices form {len(slabs)} slabs, which are not parallel or have gaps between them",
            "If slices are missing, export the whole series again. Otherwise choose a slab with "
            f"input.slab=N, from 0 to {len(slabs) - 1}:{listed}",
        )
    frames_by_file = group_by(slabs[options.slab], lambda frame: frame.image.path)
    return [
        frames[0].image.with_frames([frame.number for frame in frames])
        for frames in frames_by_file.values()
    ]


def _find_slabs(images: list[DicomImage]) -> list[list[_Frame]]:
    """Return the frames of each slab, or an empty list if the series is not made of slabs."""
    frames = [
        _Frame(image, number, plane)
        for image in sorted(images, key=lambda image: image.moment.instance)
        if "LOCALIZER" not in image.kinds and len(image.planes) == image.frames
        for number, plane in enumerate(image.planes)
    ]
    stacks: list[list[_Frame]] = []
    for frame in frames:
        parallel = (stack for stack in stacks if are_parallel([stack[0].plane, frame.plane]))
        if (stack := next(parallel, None)) is None:
            stacks.append(stack := [])
        stack.append(frame)
    largest = max(stacks, key=len, default=[])
    if len(frames) - len(largest) <= MAX_STRAY_SHARE * len(largest):
        stacks = [largest] if largest else []  # the rest are planning pictures, which are left out
    normals = [slice_normal(stack[0].plane) for stack in stacks]
    if any(abs(one @ other) < _MIN_COSINE for one, other in itertools.combinations(normals, 2)):
        return []
    # Slices that are missing leave a gap too, but they also leave one in the instance numbers.
    instances = {image.moment.instance for image in images}
    if max(instances) - min(instances) < len(instances):
        stacks = [slab for stack in stacks for slab in _split_at_gaps(stack)]
    if any(len(slice_numbers([frame.plane for frame in stack])[1]) < 2 for stack in stacks):
        return []
    return sorted(stacks, key=lambda slab: (slab[0].image.moment.instance, slab[0].number))


def _split_at_gaps(stack: list[_Frame]) -> list[list[_Frame]]:
    """Split parallel frames wherever the distance to the next slice is much larger than usual."""
    numbers, depths = slice_numbers([frame.plane for frame in stack])
    gaps = np.diff(depths)
    if not len(gaps):
        return [stack]
    is_break = gaps > _MIN_GAP_BETWEEN_SLABS * np.quantile(gaps, 0.5, method="lower")
    slab_numbers = np.append(0, is_break.cumsum())[numbers]
    return [
        list(itertools.compress(stack, slab_numbers == slab)) for slab in np.unique(slab_numbers)
    ]


def _describe(slab: list[_Frame]) -> str:
    """Return a slab's number of slices and its position, by which the user can recognise it."""
    planes = [frame.plane for frame in slab]
    corner = ", ".join(f"{mm:.0f}" for mm in planes[0].position)
    return f"{len(slice_numbers(planes)[1])} slices, from the position ({corner}) mm"
