"""Reading one volume of one DICOM series."""

import math
import tempfile
from dataclasses import replace
from pathlib import Path

import nibabel as nib

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.errors import bullets
from srdbm_dist.io.dicom.conversion import convert, part_and_echo_time
from srdbm_dist.io.dicom.headers import Image, read_image
from srdbm_dist.io.dicom.position_check import placed_by_slices
from srdbm_dist.io.dicom.series import Series, find_series
from srdbm_dist.io.dicom.stacks import check_even, labels_of, main_stack, volumes_of
from srdbm_dist.io.formats import KNOWN
from srdbm_dist.io.nibabel_reader import read_with_nibabel
from srdbm_dist.io.placeholder_files import is_archive_name, unfetched_slice
from srdbm_dist.io.scan import Scan, ScanError, check_size, chosen_volume, damaged, not_scalar


def read_dicom(path: Path, options: InputConfig) -> Scan:
    """`path` is a folder, or any one file of the series."""
    series = _series_of_file(path) if path.is_file() else _series_of_folder(path, options)
    if truncated := next((image for image in series.images if image.is_truncated), None):
        raise damaged(truncated.path, "its pixel data ends early")
    images, strays = main_stack(path, series.images)
    first = images[0]
    if first.is_colour:
        raise not_scalar(path, "colour")
    check_even(path, [plane for image in images for plane in image.planes])
    is_classic = all(image.frames == 1 for image in images)
    if is_classic:
        volumes = volumes_of(path, images)
        labels = labels_of([volume[0] for volume in volumes])
        images = volumes[chosen_volume(path, len(volumes), options, labels)]
    check_size(path, (first.columns, first.rows, sum(image.frames for image in images)), options)
    with tempfile.TemporaryDirectory() as folder:
        converted = convert(path, images, Path(folder), is_one_volume=is_classic)
        if is_classic and len(converted) > 1:
            raise damaged(path, f"dcm2niix made {len(converted)} stacks of its slices")
        file, index = _chosen_output(path, converted, options)
        scan = read_with_nibabel(file, options.model_copy(update={"volume": index}), known_as=path)
    volume, notes = placed_by_slices(path, scan.volume, images)
    if volume.voxels.shape[2] == 1:
        if images[0].has_fellows:
            cure = "Put all its slices in one folder, and give that."
            raise ScanError(path, "it is one slice of a longer series", cure)
        notes.append("it is a single slice; if its series has more, put them in its folder")
    notes += _remarks(images[0], strays)
    return replace(scan, volume=volume, notes=notes, thickness=first.thickness)


def _remarks(first: Image, strays: list[Image]) -> list[str]:
    """Notes are stored, and file names may hold the patient's, so images go by their numbers."""
    numbers = ", ".join(f"{image.moment.instance:g}" for image in strays)
    left_out = f"left out, as of another plane or size than its slices: image {numbers}"
    part = f"it is a {first.contrast.part} image, and not a magnitude image"
    return [left_out] * bool(strays) + [part] * bool(first.contrast.part)


def _chosen_output(path: Path, converted: list[Path], options: InputConfig) -> tuple[Path, int]:
    """Of an enhanced series, dcm2niix writes a file for each echo, and that may be 4D."""
    volumes, labels = [], []
    for file in converted:
        part, echo_time = part_and_echo_time(file)
        shape: tuple[int, ...] = nib.Nifti1Image.from_filename(file).shape
        for index in range(math.prod(shape[3:])):
            volumes.append((file, index))
            labels.append(f"{part or 'magnitude'}, echo time {echo_time:g} ms, repeat {index + 1}")
    return volumes[chosen_volume(path, len(volumes), options, labels)]


def _series_of_file(path: Path) -> Series:
    own = read_image(path)
    if own is None:
        raise ScanError(path, "it is not a scan in a known format", f"Give {KNOWN}.")
    # It comes first, so that it is the one that stays of any copies.
    siblings = [file for file in sorted(path.parent.iterdir()) if file != path]
    return next(series for series in _series_among([path, *siblings]) if own in series.images)


def _series_among(files: list[Path]) -> list[Series]:
    if error := next(filter(None, map(unfetched_slice, files)), None):
        raise error
    return find_series(file for file in files if file.is_file())


def _series_of_folder(path: Path, options: InputConfig) -> Series:
    files = sorted(path.rglob("*"))
    if not (found := _series_among(files)):
        if archive := next(filter(is_archive_name, files), None):
            raise ScanError(archive, "it is an archive", "Unpack it first.")
        raise ScanError(path, "the folder holds no DICOM images", "Name the scan file itself.")
    wanted = [s for s in found if options.series is None or s.matches(options.series)]
    wanted = [series for series in wanted if series.is_magnitude] or wanted
    if options.series and len(wanted) > 1:  # an anonymiser's twins may lie in its subfolders
        named = [each for each in wanted if each.folder == path and not each.has_own_uid]
        wanted = [each for each in named if each.handle == options.series] or wanted
    if len(wanted) == 1 or (wanted and options.pick != "ask"):
        return wanted[-1 if options.pick == "last" else 0]
    are_repeats = len({(s.first.patient, s.first.description) for s in wanted}) == 1
    by_order = ", or take the last repeat with input.pick=last" * are_repeats
    raise ScanError(
        path,
        f"{len(wanted)} series could be meant" if wanted else "no series matches",
        "Choose with input.series=DESCRIPTION (wildcards work) or input.series=NUMBER"
        f"{by_order}:{bullets(wanted or found)}",
    )
