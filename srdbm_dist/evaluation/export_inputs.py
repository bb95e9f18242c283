"""The public `export_inputs`, which writes a split's low-resolution scans for another tool.

The files hold no high-resolution intensities, so the other tool cannot see the truth.
"""

import json
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import SPLITS, InputConfig
from srdbm_dist.data.store.contents import ScanRecord, Store
from srdbm_dist.data.store.volumes import read_array, read_hr
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.imaging.geometry import Volume, empty_grid
from srdbm_dist.io.auxiliary_files import TARGET_GRIDS_FOLDER
from srdbm_dist.io.formats import split_extension
from srdbm_dist.io.nibabel_reader import read_with_nibabel
from srdbm_dist.io.scan import Scan, ScanError
from srdbm_dist.io.writers import write_nifti
from srdbm_dist.models.description import count_of
from srdbm_dist.utils.console import log, show_progress
from srdbm_dist.utils.files import check_writable, write_bytes

_HEADER_ROUNDING_MM = 1e-3  # a NIfTI header holds its affine in float32


def export_inputs(
    store: str | Path, out: str | Path, config: Config | None = None, *, split: str | None = None
) -> Path:
    """Write a split's low-resolution (LR) scans as NIfTI files, for another tool to super-resolve.

    Each scan gives `SCAN_ID.nii.gz`, with its slices along the last axis, and a JSON sidecar with
    its slice thickness. `target-grids/SCAN_ID.nii.gz` is an image of zeros on the grid where the
    result will be scored. To score the tool's results, give `"files:DIR"` to `evaluate_model`.
    Calling this again writes only the missing files, and no file is ever replaced.

    Args:
        store: The prepared data set, a folder written by `prepare_store`.
        out: The folder for the files.
        config: The settings, or None for the defaults. Only `eval.split` and the settings of the
            folds are read, and they choose the same scans as in an evaluation.
        split: `"test"`, `"val"` or `"train"`. By default, `eval.split`, whose default is `"test"`.

    Returns:
        The folder `out`.

    Raises:
        UserError: If the store cannot be read, the split is unknown or has no scans, or `out` is
            not writable or holds other files of the same names.

    Example:
        >>> inputs = export_inputs("study/store", "study/inputs")
    """
    config, out = config or Config(), Path(out)
    if not (chosen := next((s for s in SPLITS if s == (split or config.eval.split)), None)):
        raise UserError(f"--split {split} is not known. Give one of: {', '.join(SPLITS)}.")
    opened = Store.open(Path(store)).in_fold(None if chosen == "test" else config.own_fold)
    exports = [_ScanExport(opened, scan, out) for scan in opened.scans(chosen)]
    if not exports:
        raise UserError(f"{store} has no scans in the {chosen} split. Choose another --split.")
    check_writable(out / TARGET_GRIDS_FOLDER)
    if foreign := [path for export in exports for path in export.find_foreign_files()]:
        raise UserError(
            f"These files are not the inputs of {store}, and would be overwritten:"
            f"{bullets(foreign, 10)}\nMove them away, or choose another --out."
        )
    with show_progress("Exporting") as show:
        for done, export in enumerate(exports, 1):
            export.write_missing_files()
            show(done / len(exports), f"{done} of {len(exports)} scans")
    log.info("%s holds the inputs of %s.", out, count_of(len(exports), f"{chosen} scan"))
    images = {path for path in out.iterdir() if split_extension(path)[1]}
    if others := sorted(images - {export.image for export in exports}):
        log.warning(
            "%s also holds images that are not of the %s split:%s", out, chosen, bullets(others, 5)
        )
    return out


def file_stem(scan_id: str) -> str:
    """Return the name of a scan's exported file and of its result, without an extension.

    The name is the scan's id. Slashes, control characters and a leading dot are percent-encoded, as
    is a percent sign that would read as such a code, so "a/b" becomes "a%2Fb".
    """
    unsafe = r"^\.|[/\\\x00-\x1f]|%(?=[0-9A-Fa-f]{2})"
    return re.sub(unsafe, lambda match: f"%{ord(match[0]):02X}", scan_id)


def read_target_grid(store: Store, scan: ScanRecord) -> Volume:
    """Return the grid of a stored scan's high-resolution volume, without its intensities."""
    return empty_grid(scan.shape, read_hr(store.path, scan)[0].affine)


@dataclass(frozen=True)
class _ScanExport:
    """The three files that one scan is exported as: its LR image, sidecar and target grid."""

    store: Store
    scan: ScanRecord
    folder: Path

    @property
    def image(self) -> Path:
        """The path of the LR image."""
        return self.folder / f"{file_stem(self.scan.id)}.nii.gz"

    @property
    def paths(self) -> tuple[Path, Path, Path]:
        """The paths of the sidecar, the target grid and the LR image, in the order of writing.

        The image is last, so that an interrupted export leaves no image without its sidecar.
        """
        sidecar = self.folder / f"{file_stem(self.scan.id)}.json"
        return sidecar, self.folder / TARGET_GRIDS_FOLDER / self.image.name, self.image

    def find_foreign_files(self) -> Iterator[Path]:
        """Yield each of the scan's paths that holds something other than what would be written."""
        if any(path.exists() for path in self.paths):
            for path, content in zip(self.paths, self._contents(), strict=True):
                if path.exists() and not (path.is_file() and _holds(path, content)):
                    yield path

    def write_missing_files(self) -> None:
        """Write those of the scan's files that do not exist yet."""
        if all(path.exists() for path in self.paths):
            return
        for path, content in zip(self.paths, self._contents(), strict=True):
            if path.exists():
                continue
            if isinstance(content, Volume):
                write_nifti(path, Scan(content))
            else:
                write_bytes(path, content)

    def _contents(self) -> tuple[bytes | Volume, ...]:
        """Return the sidecar's text, the target grid and the LR image."""
        geometry, grid = self.store.geometry(self.scan), read_target_grid(self.store, self.scan)
        lr = Volume(read_array(self.store.path, self.scan, "lr"), grid.affine @ geometry.lr_to_hr)
        sidecar = {
            "SliceThickness": round(geometry.degradation.width[2] * self.scan.spacing[2], 6),
            "SpacingBetweenSlices": round(float(geometry.lr_spacing[2]), 6),
            "SliceEncodingDirection": "k",
            "SliceProfile": geometry.degradation.kernel,
            "TargetShape": self.scan.shape,
            "TargetSpacing": [round(mm, 6) for mm in self.scan.spacing],
        }
        return (json.dumps(sidecar, indent=1) + "\n").encode(), grid, lr


def _holds(path: Path, content: bytes | Volume) -> bool:
    """Return whether a file holds some text, or a volume's voxels at the volume's position."""
    if isinstance(content, bytes):
        return path.read_bytes() == content
    try:
        found = read_with_nibabel(path, InputConfig(max_voxels=content.voxels.size)).volume
    except ScanError:
        return False
    is_in_place = np.allclose(found.affine, content.affine, atol=_HEADER_ROUNDING_MM)
    return is_in_place and np.array_equal(found.voxels, content.voxels)
