"""The MODEL `files:DIR`: a folder of another tool's results, to be scored like a model's.

The files are found and read when the evaluation is planned. A digest of each goes with the jobs, so
that the scores are always those of the files that were checked.
"""

import hashlib
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple
from unicodedata import normalize

import numpy as np
from numpy.typing import ArrayLike

from srdbm_dist.config.method_specs import MethodSpec
from srdbm_dist.config.method_specs.baselines import TRICUBIC
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import InputConfig
from srdbm_dist.data.store.contents import ScanRecord, Store
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.evaluation.averages import Row
from srdbm_dist.evaluation.export_inputs import file_stem, read_target_grid
from srdbm_dist.evaluation.request import PARTS, EvaluationRequest
from srdbm_dist.evaluation.result_placement import IntensityFit, place_result
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.geometry import Volume, describe_spacing
from srdbm_dist.imaging.resampling import field_of_view, masks_overlap
from srdbm_dist.inference.base import Model, Restoration
from srdbm_dist.inference.loading import FILES_PREFIX, names_result_files
from srdbm_dist.io.formats import is_data_file_of_pair, split_extension
from srdbm_dist.io.reader import read_scan
from srdbm_dist.io.scan import Scan, ScanError
from srdbm_dist.models.description import count_of
from srdbm_dist.utils.console import log, show_progress
from srdbm_dist.utils.files import json_digest, read_json, write_csv

METHOD = "files"  # the `method` in the summary
_DIGESTS_KEY = "files.digests"  # in evaluate.json, but too long for the settings that MLflow gets
_COLUMNS = ("subject", "scan", "file", "voxels", "resampled", "covered", "gain", "offset", "digest")
_MAX_SIZE_RATIO = 8  # a result may always have this many times the voxels of its HR scan


class ResultFile(NamedTuple):
    """The path of one scan's result, and a digest of its voxels and affine."""

    path: Path
    digest: str


@dataclass(frozen=True, kw_only=True)
class FinishedResult(Model):
    """A model whose result for one scan has already been computed, by another tool.

    Attributes:
        voxels: The result on the stored HR grid.
        record: The file's row of files.csv, with its `warnings`.
    """

    voxels: np.ndarray
    record: Row

    @property
    def identity(self) -> object:
        """The digest of the result's file."""
        return self.record["digest"]

    def _restore(self, lr: np.ndarray, geometry: Geometry | None) -> Restoration:
        """Return the result, to which the input's outliers must not be added again."""
        return self._restore_ordinary(lr, self._geometry(lr, geometry))

    def _restore_ordinary(self, lr: np.ndarray, geometry: Geometry) -> Restoration:
        """Return the result, with its edges repeated to fill the geometry's HR grid."""
        missing = np.subtract(geometry.hr_shape, self.voxels.shape)
        return Restoration(np.pad(self.voxels, [(0, count) for count in missing], "edge"))


@dataclass(frozen=True)
class ResultFiles:
    """Another tool's results for the scans of one evaluation.

    Attributes:
        folder: The folder that holds the results.
        files: Each scan's result, by the scan's id.
        given_label: The user's name for the tool, or None.
        fits_intensity: Whether each result's intensities are fitted to its input.
    """

    folder: Path
    files: Mapping[str, ResultFile]
    given_label: str | None
    fits_intensity: bool

    @property
    def label(self) -> str:
        """What the report calls the tool."""
        return self.given_label or FILES_PREFIX + self.folder.name

    @property
    def spec(self) -> MethodSpec:
        """A description of the tool, which like an interpolation reads no sampling settings."""
        return replace(TRICUBIC, name=METHOD, label=self.label)

    def settings(self) -> dict[str, Any]:
        """Return the evaluation's settings that identify these results, and how they are scored."""
        return {
            "model": FILES_PREFIX + json_digest(self.digests()[_DIGESTS_KEY]),
            "files.label": self.given_label,
            "files.fit_intensity": self.fits_intensity,
        }

    def digests(self) -> dict[str, dict[str, str]]:
        """Return the entry of evaluate.json that holds each result's digest, by the scan's id."""
        return {_DIGESTS_KEY: {scan_id: file.digest for scan_id, file in self.files.items()}}

    def refuse_changes(self, out: Path, recorded: Mapping[str, Any]) -> None:
        """Raise `UserError` if a folder's evaluate.json (`recorded`) is of other results."""
        before = recorded.get(_DIGESTS_KEY, {})
        changed = [
            file.path
            for scan_id, file in self.files.items()
            if before.get(scan_id, file.digest) != file.digest
        ]
        if changed:
            raise UserError(
                f"These files differ from those that {out} was started with:{bullets(changed, 10)}"
                f"\nTo score them, delete {out} or choose another --out."
            )

    def load(
        self, store: Store, scan: ScanRecord, hr: np.ndarray, lr: np.ndarray, mask: np.ndarray
    ) -> FinishedResult:
        """Read one scan's result, put it on the HR grid, and check it.

        Args:
            store: The store that holds the scan.
            scan: The scan's record.
            hr: The true volume, which is read only to recognise a copy of it.
            lr: The input volume.
            mask: The foreground, of the HR volume's shape.

        Raises:
            UserError: If the file cannot be read, or has changed since the evaluation was planned.
        """
        path, digest = self.files[scan.id]
        result = _read_result(path, scan)
        if _hash_volume(result.volume) != digest:
            raise UserError(
                f"{path} has changed since this evaluation was started. When the tool has "
                "finished, evaluate into a new --out."
            )
        grid, geometry, mask = read_target_grid(store, scan), store.geometry(scan), mask > 0
        placed = place_result(result.volume, grid, lr, geometry)
        warnings = [f"{path}: {note}." for note in result.notes]
        spacing = result.volume.with_axis_code(grid.axes).spacing
        if _is_not_enlarged(spacing, geometry):
            warnings.append(
                f"{path} has voxels as large as its input's, so srdbm enlarged it by cubic "
                "interpolation. Check that it is not the input itself, and that the tool did not "
                "save it with the input's affine."
            )
        elif np.array_equal(placed.voxels[mask], hr[mask]):
            warnings.append(f"{path} is the true scan itself. Give the tool's result.")
        if self.fits_intensity:
            placed = placed.with_intensity(placed.fit_intensity())
        warnings += [f"{path} {f}" for f in placed.describe_faults(mask, grid.affine)]
        record = {
            "subject": scan.subject,
            "scan": scan.id,
            "file": path.name,
            "voxels": describe_spacing(spacing),
            "resampled": placed.is_resampled,
            "covered": float(placed.covered[mask].mean()),
            **(placed.fit or IntensityFit(1, 0))._asdict(),
            "digest": digest,
            "warnings": warnings,
        }
        return FinishedResult(degradation=store.degradation, voxels=placed.voxels, record=record)

    def gather(self, out: Path, scans: Sequence[ScanRecord], summary: Row) -> list[str]:
        """Write an evaluation's files.csv, add the files to its summary, and return warnings."""
        rows = [read_json(out / PARTS / f"{scan.key}.json")["file"] for scan in scans]
        write_csv(out / "files.csv", _COLUMNS, rows)
        warnings = [warning for row in rows for warning in row.pop("warnings")]
        summary["warnings"] += warnings
        summary["files"] = {"fit_intensity": self.fits_intensity, "scans": rows}
        summary["sees"] = summary["is_trained_on_lpips"] = None  # unknown for another tool
        if resampled := sum(row["resampled"] for row in rows):
            log.info("%d of %d results were resampled to the target grid.", resampled, len(rows))
        return warnings


def request_for_files(
    model: str | Path,
    store: Path,
    out: Path,
    config: Config,
    *,
    label: str | None,
    fit_intensity: bool,
) -> EvaluationRequest | None:
    """Find and check the results that a MODEL of the form `files:DIR` names.

    The arguments are those of `evaluate_model`.

    Returns:
        The request to evaluate the results, or None if `model` is any other kind of model.

    Raises:
        UserError: If a result is missing or unusable, or an option does not suit the model.
    """
    if not names_result_files(model):
        if label is not None or fit_intensity:
            option = "--fit-intensity" if fit_intensity else "--label"
            raise UserError(
                f"{option} is only for files:DIR. Leave it out, or give {FILES_PREFIX}{model} if "
                "that is a folder of another tool's results."
            )
        return None
    name = str(model).removeprefix(FILES_PREFIX)
    folder = Path(name).expanduser().absolute()
    if not (name and folder.is_dir()):
        raise UserError(f"{model} names no folder. Give files:DIR, with the tool's results in DIR.")
    if config.eval.lesions:
        raise UserError(
            "eval.lesions adds synthetic lesions to each input and runs the model again, which "
            "cannot be done for files:DIR. Set eval.lesions=false."
        )
    if label is not None and not (label.strip() and label.isprintable()):
        raise UserError(f"--label {label!r} cannot name a method. Give one line of text.")
    request = EvaluationRequest(METHOD, str(model), store.absolute(), out.absolute(), config)
    opened = request.open_store()
    files = dict(_check_results(opened, _find_results(folder, request.scans(opened))))
    results = ResultFiles(folder.resolve(), files, label, fit_intensity)
    return replace(request, label=results.label, results=results)


def _find_results(folder: Path, scans: Sequence[ScanRecord]) -> list[tuple[ScanRecord, Path]]:
    """Pair each scan with the image in a folder that has its name, in any format that srdbm reads.

    Raises:
        UserError: If a scan has no result, or several.
    """
    images: dict[str, list[Path]] = {}
    for path in sorted(folder.iterdir()):
        stem, extension = split_extension(path)
        if extension and not is_data_file_of_pair(path):
            images.setdefault(normalize("NFC", stem), []).append(path)
    # A copy through macOS can write an accent as a separate character.
    stems = [normalize("NFC", file_stem(scan.id)) for scan in scans]
    if missing := [stem for stem in stems if stem not in images]:
        others = (paths[0].name for stem, paths in images.items() if stem not in stems)
        similar = next((name for name in others if missing[0].casefold() in name.casefold()), None)
        raise UserError(
            f"{folder} lacks the results of {count_of(len(missing), 'scan')} out of {len(scans)}:"
            f"{bullets((f'{stem}.nii.gz' for stem in missing), 50)}\nName each result as "
            "`srdbm export-inputs` named its input, and give the eval.split and any fold that "
            "you exported." + (f" If {similar} is one of them, rename it." if similar else "")
        )
    if repeated := [path for stem in stems if len(images[stem]) > 1 for path in images[stem]]:
        raise UserError(f"Some scans have several results:{bullets(repeated, 10)}\nKeep one each.")
    return [(scan, images[stem][0]) for scan, stem in zip(scans, stems, strict=True)]


def _check_results(
    store: Store, results: Sequence[tuple[ScanRecord, Path]]
) -> Iterator[tuple[str, ResultFile]]:
    """Read every result, and yield its scan's id with its path and digest.

    Raises:
        UserError: If any result is unreadable or blank, or lies wholly outside its scan.
    """
    problems = []
    with show_progress("Checking") as show:
        for done, (scan, path) in enumerate(results, 1):
            try:
                volume = _read_result(path, scan).volume
            except ScanError as error:
                problems.append(f"{path}: {error.cause}")
            else:
                views = field_of_view(volume), field_of_view(read_target_grid(store, scan))
                if not masks_overlap(*views):
                    problems.append(f"{path}: its affine places it outside the scan")
                yield scan.id, ResultFile(path, _hash_volume(volume))
            show(done / len(results), f"{done} of {len(results)} files")
    if problems:
        raise UserError(
            f"These results cannot be scored:{bullets(problems, 50)}\n"
            "Write each again as one 3D image, in the world coordinates of its input."
        )


def _read_result(path: Path, scan: ScanRecord) -> Scan:
    """Read a result's file, allowing for the size of its HR scan."""
    limit = max(InputConfig().max_voxels, _MAX_SIZE_RATIO * int(np.prod(scan.shape)))
    return read_scan(path, InputConfig(max_voxels=limit))


def _hash_volume(volume: Volume) -> str:
    """Return the SHA-256 of a volume's shape, affine and voxels, however its file is compressed."""
    digest = hashlib.sha256(repr((volume.voxels.shape, volume.affine.tolist())).encode())
    digest.update(np.ascontiguousarray(volume.voxels.T).data)
    return digest.hexdigest()


def _is_not_enlarged(spacing: ArrayLike, geometry: Geometry) -> bool:
    """Return whether a result's voxel size is at least its input's along every reduced axis."""
    is_reduced = np.greater(geometry.degradation.ratio, 1)
    is_coarse = np.divide(spacing, geometry.lr_spacing) > 0.99  # allows for a rounded header
    return bool(is_reduced.any() and is_coarse[is_reduced].all())
