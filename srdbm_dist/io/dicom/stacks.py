"""Sorting the slices of a DICOM series into volumes, and checking that they are evenly spaced."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from srdbm_dist.io.dicom.headers import DicomImage, FrameGeometry
from srdbm_dist.io.scan import ScanError
from srdbm_dist.utils.grouping import group_by

SAME_POSITION_MM = 0.01
GAP_TOLERANCE = 0.1  # how far a gap between slices may differ from the median gap, as a fraction
_MIN_PARALLEL_COSINE = 0.999
# The most frames of another orientation or size, not marked as localisers, that may be left out
# of a series, as a share of the frames in its main stack.
MAX_STRAY_SHARE = 0.25


def split_main_stack(
    path: Path, images: list[DicomImage]
) -> tuple[list[DicomImage], list[DicomImage]]:
    """Split a DICOM series into its largest stack of parallel, equally sized slices and the rest.

    Args:
        path: The user's path for the scan, to name in the error message.
        images: The images of the series.

    Returns:
        The images of the main stack, and the other images, such as planning pictures.

    Raises:
        ScanError: If the series is a localiser in several planes, or too many images lie outside
            the main stack.
    """
    stacks: list[list[DicomImage]] = []
    for image in images:
        if stack := next(
            (candidate for candidate in stacks if _are_alike(candidate[0], image)), None
        ):
            stack.append(image)
        else:
            stacks.append([image])
    main, *others = sorted(stacks, key=lambda stack: -sum(image.frames for image in stack))
    strays = [image for stack in others for image in stack]
    unmarked = sum(image.frames for image in strays if "LOCALIZER" not in image.kinds)
    is_localiser = strays and "LOCALIZER" in main[0].kinds
    if is_localiser or unmarked > MAX_STRAY_SHARE * sum(image.frames for image in main):
        cure = (
            f"{strays[0].path} is unlike {main[0].path}. Choose a series that is not a localiser."
        )
        raise ScanError(path, "its slices are not parallel, or differ in size", cure)
    return main, strays


def _are_alike(one: DicomImage, other: DicomImage) -> bool:
    """Return whether two images are parallel and of the same size and type, as in one stack."""

    def shape(image: DicomImage) -> tuple[int, int, bool, bool]:
        return image.rows, image.columns, image.is_colour, bool(image.planes)

    return shape(one) == shape(other) and are_parallel([*one.planes[:1], *other.planes[:1]])


def are_parallel(planes: Sequence[FrameGeometry]) -> bool:
    """Return whether all slices are parallel to the first, within a small tolerance."""
    return all(
        abs(slice_normal(plane) @ slice_normal(planes[0])) >= _MIN_PARALLEL_COSINE
        for plane in planes[1:]
    )


def slice_normal(plane: FrameGeometry) -> np.ndarray:
    """Return the unit vector that is perpendicular to a DICOM slice, in LPS coordinates."""
    return np.cross(plane.orientation[:3], plane.orientation[3:])


def slice_numbers(planes: Sequence[FrameGeometry]) -> tuple[np.ndarray, np.ndarray]:
    """Assign each DICOM frame a slice index, by its position along the slice normal.

    Frames at the same position, such as the echoes of one slice, get the same index.

    Returns:
        Each frame's slice index, and each distinct slice's position along the normal in mm, in
        ascending order.
    """
    depths = np.array([plane.position for plane in planes]) @ slice_normal(planes[0])
    ordered = np.sort(depths)
    distinct = ordered[np.diff(ordered, prepend=-np.inf) > SAME_POSITION_MM]
    return np.searchsorted(distinct, depths, side="right") - 1, distinct


def check_even_spacing(path: Path, planes: Sequence[FrameGeometry]) -> None:
    """Check that DICOM slices are parallel and evenly spaced, and that none is missing.

    dcm2niix would close a gap or interpolate across it, so gaps are refused before conversion.

    Args:
        path: The user's path for the scan, to name in error messages.
        planes: The geometry of every frame of the stack.

    Raises:
        ScanError: If the slices have no positions, are not parallel or are unevenly spaced, or if
            some positions have fewer frames than others.
    """
    if not planes:
        cure = "Export it again, keeping ImagePositionPatient and ImageOrientationPatient."
        raise ScanError(path, "its slices do not say where they lie", cure)
    if not are_parallel(planes):
        cure = "Choose a series that is not a localiser."
        raise ScanError(path, "its slices are not parallel", cure)
    numbers, depths = slice_numbers(planes)
    gaps = np.diff(depths)
    if len(gaps) > 1:
        usual = np.quantile(gaps, 0.5, method="lower")
        worst = int(np.abs(gaps - usual).argmax())
        if abs(gaps[worst] - usual) > GAP_TOLERANCE * usual:
            raise ScanError(
                path,
                f"slices are missing or uneven: there are {gaps[worst]:.2f} mm after slice "
                f"{worst + 1} of {len(depths)}, and {usual:.2f} mm between the others",
                "Export the whole series again.",
            )
    if len(set(np.bincount(numbers))) > 1:
        raise _incomplete_volume_error(path)


def _incomplete_volume_error(path: Path) -> ScanError:
    """Build the error for a DICOM series in which one volume lacks some slices."""
    return ScanError(path, "slices are missing from one of its volumes", "Export it again.")


def split_into_volumes(path: Path, images: list[DicomImage]) -> list[list[DicomImage]]:
    """Split a stack of single-frame DICOM images into 3D volumes, such as one per echo or repeat.

    Args:
        path: The user's path for the scan, to name in the error message.
        images: The stack's images, with the same number at every slice position.

    Returns:
        The images of each volume, in slice order. Magnitude volumes come first, ordered by echo
        time and then by acquisition.

    Raises:
        ScanError: If a volume would mix echo times or complex components, as slices are missing.
    """
    numbers, _ = slice_numbers([image.planes[0] for image in images])
    by_slice = group_by(zip(numbers, images, strict=True), lambda numbered: int(numbered[0]))
    images_per_slice = [
        sorted(
            (image for _, image in by_slice[n]), key=lambda image: (image.contrast, image.moment)
        )
        for n in sorted(by_slice)
    ]
    volumes = [list(volume) for volume in zip(*images_per_slice, strict=True)]
    if any(
        len({(image.contrast.part, image.contrast.echo_time) for image in volume}) > 1
        for volume in volumes
    ):
        raise _incomplete_volume_error(path)
    return volumes


def label_volumes(first_images: Sequence[DicomImage]) -> list[str]:
    """Return a label for each volume of a DICOM series that says how it differs from the others.

    A label, such as "echo time 80 ms", helps the user to choose `input.volume`. If no property
    differs, the label gives the image's instance number.

    Args:
        first_images: One image from each volume.
    """
    properties = [
        [
            image.contrast.part or "magnitude",
            "derived" if image.contrast.is_derived else "original",
            f"echo time {image.contrast.echo_time:g} ms",
            f"inversion time {image.contrast.inversion_time:g} ms",
            f"time point {image.moment.time_point:g}",
            f"acquisition {image.moment.acquisition:g}",
        ]
        for image in first_images
    ]
    differs = [len(set(values)) > 1 for values in zip(*properties, strict=True)]
    return [
        ", ".join(
            text
            for text, is_distinctive in zip(volume_properties, differs, strict=True)
            if is_distinctive
        )
        or f"from image {image.moment.instance:g}"
        for volume_properties, image in zip(properties, first_images, strict=True)
    ]
