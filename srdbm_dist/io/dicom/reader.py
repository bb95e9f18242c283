"""Reading a scan from a DICOM series, given its folder or one of its files."""

import math
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import nibabel as nib

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.errors import bullets
from srdbm_dist.io.auxiliary_files import image_kind_notes
from srdbm_dist.io.dicom.conversion import convert_series, part_and_echo_time
from srdbm_dist.io.dicom.headers import DicomImage, read_dicom_image
from srdbm_dist.io.dicom.position_check import correct_affine
from srdbm_dist.io.dicom.series import DicomSeries, find_series
from srdbm_dist.io.dicom.slabs import choose_slab
from srdbm_dist.io.dicom.stacks import (
    check_even_spacing,
    label_volumes,
    split_into_volumes,
    split_main_stack,
)
from srdbm_dist.io.formats import KNOWN_EXTENSIONS
from srdbm_dist.io.nibabel_reader import read_with_nibabel
from srdbm_dist.io.placeholder_files import is_archive_name, placeholder_slice_error
from srdbm_dist.io.scan import (
    Scan,
    ScanError,
    check_size,
    choose_volumes,
    damaged_file_error,
    not_scalar_error,
)
from srdbm_dist.utils.grouping import group_by


class _ConvertedVolume(NamedTuple):
    """One 3D volume among the NIfTI files that dcm2niix wrote.

    Attributes:
        file: The NIfTI file.
        number: The volume's index in that file.
        part: The complex component, or "" for magnitude.
        label: What distinguishes the volume, for the user.
        images: The DICOM images that the file was made from.
    """

    file: Path
    number: int
    part: str
    label: str
    images: list[DicomImage]


def read_dicom(path: Path, options: InputConfig) -> Scan:
    """Read the chosen volumes of a DICOM series, checking that its slices form an even stack.

    Args:
        path: A folder that holds the series, or any one file of the series.
        options: The input settings, which choose the series, slab and volume, and limit the size.

    Raises:
        ScanError: If the series, slab or volume is ambiguous, or the series is damaged, incomplete,
            unevenly spaced, too large or in colour.
    """
    series = _series_of_file(path) if path.is_file() else _series_of_folder(path, options)
    if truncated := next((image for image in series.images if image.is_truncated), None):
        raise damaged_file_error(truncated.path, "its pixel data ends early")
    images, strays = split_main_stack(path, choose_slab(path, series.images, options))
    first = images[0]
    if first.is_colour:
        raise not_scalar_error(path, "colour")
    check_even_spacing(path, [plane for image in images for plane in image.planes])
    if all(image.frames == 1 for image in images):
        scans = _read_classic_volumes(path, images, options)
    else:
        scans = _convert_and_read(path, images, options, is_one_volume=False)
    scan, *later = scans
    notes = list(dict.fromkeys(note for each in scans for note in each.notes))
    if scan.volume.voxels.shape[2] == 1:
        if first.implies_more_images:
            cure = "Put all its slices in one folder, and give that."
            raise ScanError(path, "it is one slice of a longer series", cure)
        notes.append("it is a single slice; if its series has more, put them in its folder")
    if strays:
        # Instance numbers are given because notes are stored, and file names may name the patient.
        numbers = ", ".join(f"{image.moment.instance:g}" for image in strays)
        notes.append(f"images of another plane or size were left out: image {numbers}")
    # dcm2niix orders each volume's slices by their own instance numbers.
    later_volumes = [each.volume.with_axis_code(scan.volume.axes).voxels for each in later]
    return replace(
        scan, notes=notes, thickness=first.thickness, slice_axis=2, later_volumes=later_volumes
    )


def _read_classic_volumes(path: Path, images: list[DicomImage], options: InputConfig) -> list[Scan]:
    """Sort a stack of single-frame images into volumes, and read those that the settings choose."""
    volumes = split_into_volumes(path, images)
    indices = choose_volumes(path, len(volumes), options, label_volumes([v[0] for v in volumes]))
    check_size(path, (images[0].columns, images[0].rows, len(volumes[0]) * len(indices)), options)
    return [
        scan
        for index in indices
        for scan in _convert_and_read(path, volumes[index], options, is_one_volume=True)
    ]


def _convert_and_read(
    path: Path, images: list[DicomImage], options: InputConfig, *, is_one_volume: bool
) -> list[Scan]:
    """Convert DICOM images with dcm2niix, and return a 3D scan for each chosen volume of them."""
    first, scans = images[0], []
    check_size(path, (first.columns, first.rows, sum(image.frames for image in images)), options)
    with tempfile.TemporaryDirectory() as folder:
        volumes = list(_convert(path, images, Path(folder), is_one_volume=is_one_volume))
        for number in choose_volumes(path, len(volumes), options, [v.label for v in volumes]):
            file, index, part, _, its_images = volumes[number]
            choice = options.model_copy(update={"volume": index})
            scan = read_with_nibabel(file, choice, known_as=path)
            volume, notes = correct_affine(path, scan.volume, its_images)
            notes += image_kind_notes(first.modality, part)
            scans.append(replace(scan, volume=volume, notes=notes, dicom_file=first.path))
    return scans


def _convert(
    path: Path, images: list[DicomImage], folder: Path, *, is_one_volume: bool
) -> Iterator[_ConvertedVolume]:
    """Convert DICOM images into an empty folder, and yield each volume, with magnitudes first.

    For an enhanced DICOM series, dcm2niix writes one file per echo, and each file may be 4D.
    """
    for known_part, group in _split_by_part(images).items():
        (subfolder := folder / f"part-{known_part}").mkdir()
        converted = convert_series(path, group, subfolder, is_one_volume=is_one_volume)
        if is_one_volume and len(converted) > 1:
            raise damaged_file_error(path, f"dcm2niix made {len(converted)} stacks of its slices")
        for file in converted:
            part, echo_time = part_and_echo_time(file)
            part = known_part or ("" if is_one_volume else part)
            shape: tuple[int, ...] = nib.Nifti1Image.from_filename(file).shape
            for index in range(math.prod(shape[3:])):
                label = f"{part or 'magnitude'}, echo time {echo_time:g} ms, repeat {index + 1}"
                yield _ConvertedVolume(file, index, part, label, group)


def _split_by_part(images: list[DicomImage]) -> dict[str, list[DicomImage]]:
    """Group the frames of DICOM images by their complex component, with magnitudes first.

    dcm2niix separates the components within an enhanced file only for some manufacturers.
    """
    groups: dict[str, list[DicomImage]] = {}
    for image in images:
        if len(set(image.frame_parts)) < 2 or len(image.planes) != image.frames:
            groups.setdefault(image.contrast.part, []).append(image)
            continue
        for part, numbers in group_by(range(image.frames), image.frame_parts.__getitem__).items():
            groups.setdefault(part, []).append(image.with_frames(numbers))
    return dict(sorted(groups.items()))


def _series_of_file(path: Path) -> DicomSeries:
    """Return the DICOM series that a file belongs to, gathered from the file's folder."""
    image = read_dicom_image(path)
    if image is None:
        unknown = ScanError(path, "it is not a scan in a known format", f"Give {KNOWN_EXTENSIONS}.")
        raise placeholder_slice_error(path) or unknown
    # The given file goes first, so that it is the one that is kept if it has duplicates.
    siblings = [file for file in sorted(path.parent.iterdir()) if file != path]
    return next(series for series in _series_among([path, *siblings]) if image in series.images)


def _series_among(files: list[Path]) -> list[DicomSeries]:
    """Return the DICOM series among some files, raising an error if a slice is unreadable."""
    if error := next(filter(None, map(placeholder_slice_error, files)), None):
        raise error
    return find_series(file for file in files if file.is_file())


def _series_of_folder(path: Path, options: InputConfig) -> DicomSeries:
    """Return the one DICOM series under a folder that the input settings choose.

    Magnitude series are preferred. If the choice is ambiguous, the error lists the series.
    """
    files = sorted(path.rglob("*"))
    if not (found := _series_among(files)):
        if archive := next(filter(is_archive_name, files), None):
            raise ScanError(archive, "it is an archive", "Unpack it first.")
        raise ScanError(path, "the folder holds no DICOM images", "Name the scan file itself.")
    wanted = [
        series for series in found if options.series is None or series.matches(options.series)
    ]
    wanted = [series for series in wanted if series.is_magnitude] or wanted
    # After anonymisation, series in subfolders may have the same identifiers as the one meant.
    if options.series and len(wanted) > 1:
        named = [series for series in wanted if series.folder == path and not series.has_own_uid]
        wanted = [series for series in named if series.selector == options.series] or wanted
    if len(wanted) == 1 or (wanted and options.pick != "ask"):
        return wanted[-1 if options.pick == "last" else 0]
    are_repeats = len({(series.first.patient, series.first.description) for series in wanted}) == 1
    pick_advice = ", or take the last repeat with input.pick=last" if are_repeats else ""
    raise ScanError(
        path,
        f"{len(wanted)} series could be meant" if wanted else "no series matches",
        "Choose with input.series=DESCRIPTION (wildcards work) or input.series=NUMBER"
        f"{pick_advice}:{bullets(wanted or found)}",
    )
