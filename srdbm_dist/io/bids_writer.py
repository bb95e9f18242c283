"""Writing results as a BIDS derivative: NIfTI files with sidecars, and a data set description."""

import json
import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar

from srdbm_dist.errors import UserError
from srdbm_dist.imaging.intensity import is_masked
from srdbm_dist.io.formats import split_extension
from srdbm_dist.io.scan import Scan
from srdbm_dist.io.sidecars import BIDS_DESCRIPTION, find_bids_root, read_sidecars
from srdbm_dist.io.writers import NiftiWriter, ResultOrigin
from srdbm_dist.utils.files import check_writable, file_lock, write_bytes

_BIDS_VERSION = "1.10.0"
# The entities of an anatomical image, in the order that BIDS prescribes.
_ENTITIES = (
    *("sub", "ses", "task", "acq", "ce", "rec", "run", "echo", "flip", "inv", "mt", "part"),
    *("space", "chunk", "desc"),
)
_SUFFIXES = (
    *("T1w", "T2w", "PDw", "T2starw", "FLAIR", "inplaneT1", "inplaneT2", "PDT2", "angio", "UNIT1"),
    *("T1map", "T2map", "T2starmap", "R1map", "R2map", "R2starmap", "PDmap", "MTRmap", "MTsat"),
    *("T1rho", "MWFmap", "MTVmap", "Chimap", "S0map", "M0map"),
    *("MESE", "MEGRE", "VFA", "IRT1", "MP2RAGE", "MPM", "MTS", "MTR"),
)
# Sidecar values that still hold for the result. Others may describe the old grid, or the patient.
_KEPT_KEYS = (
    *("MagneticFieldStrength", "EchoTime", "RepetitionTime", "InversionTime", "FlipAngle"),
    *("RepetitionTimeExcitation", "RepetitionTimePreparation", "NumberShots", "MTState"),
    *("PulseSequenceType", "Units", "TaskName", "SkullStripped", "SpatialReference"),
)


@dataclass(frozen=True)
class BidsWriter(NiftiWriter):
    """A writer of results into a BIDS derivative data set, for scans that have BIDS names."""

    names_results: ClassVar[bool] = True

    def check_target(self, path: Path) -> None:
        """Check that a result's data set is writable, and is new or was written by srdbm."""
        check_writable(path.parent)
        _read_description(_root_of(path))

    def result_path(self, folder: Path, stem: Path, source: Path, *, is_interval: bool) -> Path:
        """Return a result's BIDS path: the scan's own entities, with `srdbm` added to `desc`."""
        *pairs, suffix = split_extension(source)[0].split("_")
        matches = [re.fullmatch(r"([a-z]+)-([A-Za-z0-9]+)", pair) for pair in pairs]
        entities = {match[1]: match[2] for match in matches if match}
        is_valid = all(matches) and {"sub"} <= entities.keys() <= {*_ENTITIES, "res"}
        if not is_valid or suffix not in _SUFFIXES:
            raise UserError(
                f"{source} does not have the BIDS name of an anatomical scan, such as "
                "sub-01_T2w.nii.gz. Convert it to BIDS first, or leave out --format bids."
            )
        entities["desc"] = f"{entities['desc']}Srdbm" if "desc" in entities else "srdbm"
        entities["desc"] += "Uncertainty" if is_interval else ""
        parts = [f"{key}-{entities[key]}" for key in _ENTITIES if key in entities]
        folders = [part for part in parts if part.startswith(("sub-", "ses-"))]
        return folder.joinpath(*folders, "anat", "_".join([*parts, suffix]) + ".nii.gz")

    def write(self, path: Path, scan: Scan, origin: ResultOrigin) -> None:
        """Write a result with its sidecar, and add its source to the data set's description."""
        source = Path(os.path.normpath(origin.source.absolute()))
        source_root = find_bids_root(source) or source.parent
        link = _describe_data_set(_root_of(path), source_root, origin.model["Version"])
        what = "The half-width of the 90% interval of a" if origin.is_interval else "A"
        sidecar = {
            "Description": f"{what} synthetic super-resolved image, for research only.",
            "Sources": [f"bids:{link}:{source.relative_to(source_root).as_posix()}"],
            "SkullStripped": is_masked(scan.volume.voxels),
            "Model": dict(origin.model),
        }
        path.unlink(missing_ok=True)  # an old result must never stand beside a new sidecar
        _write_json(_sidecar_of(path), sidecar | _kept_values(source))
        super().write(path, scan, origin)

    def copied_metadata(self, source: Path, scan: Scan) -> object:
        """Return the header fields and the sidecar values that a result copies from its scan."""
        return [super().copied_metadata(source, scan), _kept_values(source)]

    def is_intact(self, path: Path) -> bool:
        """Return whether a result is undamaged, and has its sidecar and data set description."""
        try:
            json.loads(_sidecar_of(path).read_bytes())
        except (OSError, ValueError):
            return False
        return (_root_of(path) / BIDS_DESCRIPTION).exists() and super().is_intact(path)


def _sidecar_of(result: Path) -> Path:
    """Return the path of a result's JSON sidecar."""
    return result.with_name(split_extension(result)[0] + ".json")


def _kept_values(source: Path) -> dict[str, Any]:
    """Return the values in a scan's sidecars that also hold for its result."""
    values = read_sidecars(Path(os.path.normpath(source.absolute()))).values
    return {key: values[key] for key in _KEPT_KEYS if key in values}


def _root_of(result: Path) -> Path:
    """Return the root of the data set that a result's path lies in."""
    return result.parents[3 if result.parents[1].name.startswith("ses-") else 2]


def _read_description(root: Path) -> dict[str, Any]:
    """Return the description of a derivative that srdbm wrote, or nothing if there is none yet.

    Raises:
        UserError: If the folder is another BIDS data set, whose description must not be replaced.
    """
    if not os.path.lexists(root / BIDS_DESCRIPTION):
        return {}
    try:
        description: dict[str, Any] = json.loads((root / BIDS_DESCRIPTION).read_bytes())
        if description["GeneratedBy"][0]["Name"] == "srdbm":
            return description
    except (OSError, ValueError, LookupError, TypeError):
        pass
    raise UserError(
        f"{root} is a BIDS data set that srdbm did not write. Give --out a folder of its own, such "
        f"as {root / 'derivatives' / 'srdbm'}."
    )


def _describe_data_set(root: Path, source_root: Path, version: str) -> str:
    """Link a source data set in a derivative's description, and return the link's name.

    Anything that the user has added to the description is kept.
    """
    refusal = f"Another job has locked {root}. Run the command again when that job has ended."
    with file_lock(root / ".srdbm.lock", refusal, patience=120):  # parallel tasks share the file
        before = _read_description(root)
        links = dict(before.get("DatasetLinks", {}))
        target = Path(os.path.relpath(source_root.resolve(), root.resolve())).as_posix()
        if target not in links.values():
            names = (f"raw{number or ''}" for number in range(len(links) + 1))
            links[next(name for name in names if name not in links)] = target
        description = {
            "Name": "Super-resolved by srdbm (synthetic, for research only)",
            "BIDSVersion": _BIDS_VERSION,
            "DatasetType": "derivative",
            "GeneratedBy": [{"Name": "srdbm", "Version": version}],
        } | before
        if links != before.get("DatasetLinks"):
            _write_json(root / BIDS_DESCRIPTION, description | {"DatasetLinks": links})
        if not (root / ".bidsignore").exists():
            write_bytes(root / ".bidsignore", b"jobs\n*.png\n")  # job logs and pictures
    return next(name for name, place in links.items() if place == target)


def _write_json(path: Path, content: dict[str, Any]) -> None:
    """Write a JSON file atomically, without srdbm's own format version."""
    write_bytes(path, (json.dumps(content, indent=2) + "\n").encode())
