"""From the images of a series to its volumes."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from srdbm_dist.io.dicom.headers import Image, Plane
from srdbm_dist.io.scan import ScanError
from srdbm_dist.utils.grouping import grouped

SAME_POSITION_MM = 0.01
GAP_TOLERANCE = 0.1
_PARALLEL = 0.999
_MOST_STRAYS = 0.25  # as a share of the stack's own images


def main_stack(path: Path, images: list[Image]) -> tuple[list[Image], list[Image]]:
    """The images that share a plane and a size, and the planning pictures beside them."""
    stacks: list[list[Image]] = []
    for image in images:
        if stack := next((each for each in stacks if _are_alike(each[0], image)), None):
            stack.append(image)
        else:
            stacks.append([image])
    main, *others = sorted(stacks, key=lambda stack: -sum(image.frames for image in stack))
    strays = [image for stack in others for image in stack]
    unmarked = sum(image.frames for image in strays if "LOCALIZER" not in image.kinds)
    is_localiser = strays and "LOCALIZER" in main[0].kinds
    if is_localiser or unmarked > _MOST_STRAYS * sum(image.frames for image in main):
        cure = (
            f"{strays[0].path} is unlike {main[0].path}. Choose a series that is not a localiser."
        )
        raise ScanError(path, "its slices are not parallel, or differ in size", cure)
    return main, strays


def _are_alike(one: Image, other: Image) -> bool:
    def shape(image: Image) -> tuple[int, int, bool, bool]:
        return image.rows, image.columns, image.is_colour, bool(image.planes)

    return shape(one) == shape(other) and _are_parallel([*one.planes[:1], *other.planes[:1]])


def _are_parallel(planes: Sequence[Plane]) -> bool:
    return all(abs(normal_of(plane) @ normal_of(planes[0])) >= _PARALLEL for plane in planes[1:])


def normal_of(plane: Plane) -> np.ndarray:
    return np.cross(plane.orientation[:3], plane.orientation[3:])


def slice_numbers(planes: Sequence[Plane]) -> tuple[np.ndarray, np.ndarray]:
    """Which slice each plane is, counting along the normal, and the slices' depths."""
    depths = np.array([plane.position for plane in planes]) @ normal_of(planes[0])
    ordered = np.sort(depths)
    distinct = ordered[np.diff(ordered, prepend=-np.inf) > SAME_POSITION_MM]
    return np.searchsorted(distinct, depths, side="right") - 1, distinct


def check_even(path: Path, planes: Sequence[Plane]) -> None:
    """dcm2niix would close a gap or interpolate across it, so gaps are refused first."""
    if not planes:
        cure = "Export it again, keeping ImagePositionPatient and ImageOrientationPatient."
        raise ScanError(path, "its slices do not say where they lie", cure)
    if not _are_parallel(planes):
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
        raise _incomplete(path)


def _incomplete(path: Path) -> ScanError:
    return ScanError(path, "slices are missing from one of its volumes", "Export it again.")


def volumes_of(path: Path, images: list[Image]) -> list[list[Image]]:
    """Magnitude images first, by echo time and then by acquisition. Each is in slice order."""
    numbers, _ = slice_numbers([image.planes[0] for image in images])
    places = grouped(zip(numbers, images, strict=True), lambda numbered: int(numbered[0]))
    piles = [
        sorted((image for _, image in places[n]), key=lambda each: (each.contrast, each.moment))
        for n in sorted(places)
    ]
    volumes = [list(volume) for volume in zip(*piles, strict=True)]
    if any(len({(i.contrast.part, i.contrast.echo_time) for i in each}) > 1 for each in volumes):
        raise _incomplete(path)
    return volumes


def labels_of(firsts: Sequence[Image]) -> list[str]:
    """For an image of each volume, the facts in which the volumes differ."""
    facts = [
        [
            image.contrast.part or "magnitude",
            "derived" if image.contrast.is_derived else "original",
            f"echo time {image.contrast.echo_time:g} ms",
            f"inversion time {image.contrast.inversion_time:g} ms",
            f"time point {image.moment.time_point:g}",
            f"acquisition {image.moment.acquisition:g}",
        ]
        for image in firsts
    ]
    differs = [len(set(values)) > 1 for values in zip(*facts, strict=True)]
    return [
        ", ".join(fact for fact, is_told in zip(own, differs, strict=True) if is_told)
        or f"from image {image.moment.instance:g}"
        for own, image in zip(facts, firsts, strict=True)
    ]
