"""Checking a DICOM series and converting it with dcm2niix."""

import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import dcm2niix
import numpy as np

from srdbm_dist.config.schema import InputConfig
from srdbm_dist.errors import bullets
from srdbm_dist.scans.dicom_series import Series, find_series
from srdbm_dist.scans.nibabel_files import read_with_nibabel
from srdbm_dist.scans.scan import Scan, ScanError, check_size, chosen_volume, damaged, not_scalar

SAME_POSITION_MM = 0.01
GAP_TOLERANCE = 0.1


def read_dicom(path: Path, options: InputConfig) -> Scan:
    """`path` is a folder, or any one file of the series."""
    series = _choose_series(path, options)
    if series.truncated:
        raise damaged(series.truncated[0], "its pixel data ends early")
    if series.is_colour:
        raise not_scalar(path, "colour")
    check_size(path, (series.columns, series.rows, series.frames), options)
    slices = _count_even_slices(path, series)
    with tempfile.TemporaryDirectory() as folder:
        converted = _convert(path, series, Path(folder))
        index = chosen_volume(path, len(converted), options)  # echoes come out as separate files
        scan = read_with_nibabel(converted[index], options, known_as=path)
    if slices > 1 and slices not in scan.volume.voxels.shape:
        raise damaged(path, f"dcm2niix could not read all {slices} slices")
    return replace(scan, thickness=series.thickness)


def _choose_series(path: Path, options: InputConfig) -> Series:
    if path.is_file():
        own = find_series([path])
        if not own:
            raise ScanError(
                path,
                "it is not a scan in a known format",
                "Give NIfTI, hdr/img, MGZ, MINC, PAR/REC, NRRD, MHA or DICOM.",
            )
        siblings = find_series(sorted(file for file in path.parent.iterdir() if file.is_file()))
        return next(series for series in siblings if series.uid == own[0].uid)
    found = find_series(sorted(file for file in path.rglob("*") if file.is_file()))
    if not found:
        raise ScanError(path, "the folder holds no DICOM images", "Name the scan file itself.")
    wanted = [s for s in found if options.series is None or s.matches(options.series)]
    if len(wanted) == 1 or (wanted and options.pick != "ask"):
        return wanted[-1 if options.pick == "last" else 0]
    raise ScanError(
        path,
        f"{len(wanted)} series could be meant" if wanted else "no series matches",
        "Choose with input.series=DESCRIPTION (wildcards work) or input.series=NUMBER, or among "
        f"repeats with input.pick=last:{bullets(wanted or found)}",
    )


def _count_even_slices(path: Path, series: Series) -> int:
    """dcm2niix would close a gap or interpolate across it, so gaps are refused first."""
    if not series.positions:
        return 0
    normal = series.normals[0]
    if np.abs(np.array(series.normals) @ normal).min() < 0.999:
        raise ScanError(
            path, "its slices are not parallel", "Choose a series that is not a localiser."
        )
    depths = np.sort(np.array(series.positions) @ normal)
    depths = depths[np.diff(depths, prepend=-np.inf) > SAME_POSITION_MM]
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
    if len(series.positions) % len(depths):
        raise ScanError(path, "slices are missing from one of its volumes", "Export it again.")
    return len(depths)


def _convert(path: Path, series: Series, folder: Path) -> list[Path]:
    source = folder / "series"
    source.mkdir()
    for number, file in enumerate(series.files.values()):
        (source / f"{number:06d}.dcm").symlink_to(file.absolute())
    # No defaults file, no sidecar, no compression, no reorienting, and a name without header text.
    flags = ["-g", "i", "-b", "n", "-z", "n", "-x", "i", "-f", "scan", "-o", str(folder)]
    result = subprocess.run([dcm2niix.bin, *flags, str(source)], capture_output=True, check=False)
    converted = sorted(folder.glob("*.nii"))
    if result.returncode or not converted:
        raise damaged(path, f"dcm2niix ended with code {result.returncode}")
    return converted
