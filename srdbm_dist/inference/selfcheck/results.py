"""The result of one scan's check, and the record of it in the output folder."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from statistics import fmean
from typing import NamedTuple, Self

from srdbm_dist.errors import UserError, bullets
from srdbm_dist.utils.files import read_json, write_json

_NOMINAL_COVERAGE = 0.9


@dataclass(frozen=True)
class SelfCheck:
    """How well a model restores one scan's acquired slices from merged pairs of those slices.

    For a scan that could not be checked, `error` says why, and all figures are None.

    Attributes:
        scan: The scan's name, which is unique among the scans that were checked together.
        path: The scan's file or DICOM folder.
        gain: `psnr` minus `cubic`, in dB. The model helps if the gain is above 0.
        psnr: The PSNR of the model's result against the acquired slices, in dB.
        cubic: The PSNR of cubic interpolation against the acquired slices, in dB.
        coverage: The fraction of acquired voxels that lie within the model's 90% intervals, after
            those are averaged over each acquired slice. None for a model without intervals.
        plane: The plane of the slices: axial, coronal or sagittal.
        slices: The number of slices that were merged, which is even.
        spacing: The distance between the acquired slices, in mm. The merged slices have twice that.
        thickness: The thickness of the acquired slices, in mm.
        pixel: The longer side of the pixels at which the slices were compared, in mm.
        warnings: The warnings about the scan and its result.
        error: Why the scan could not be checked, or None.
    """

    scan: str
    path: str
    gain: float | None = None
    psnr: float | None = None
    cubic: float | None = None
    coverage: float | None = None
    plane: str | None = None
    slices: int | None = None
    spacing: float | None = None
    thickness: float | None = None
    pixel: float | None = None
    warnings: list[str] = field(default_factory=list)
    error: str | None = None


class CheckRecord(NamedTuple):
    """One scan's result as it is stored, with the hashes that tell whether it is up to date.

    Attributes:
        result: The scan's figures.
        stamp: A hash of the voxels, model, settings and code that gave the figures.
        request: A hash of the model and settings of the command that last wrote the record.
    """

    result: SelfCheck
    stamp: str
    request: str

    @classmethod
    def read(cls, path: Path) -> Self | None:
        """Read a record, or return None if the file is missing or damaged."""
        try:
            content = read_json(path)
            return cls(SelfCheck(**content["result"]), content["stamp"], content["request"])
        except (FileNotFoundError, UserError, KeyError, TypeError):
            return None

    def write(self, path: Path) -> None:
        """Write the record to a JSON file."""
        write_json(path, self._asdict() | {"result": asdict(self.result)})


def with_score_warnings(result: SelfCheck) -> SelfCheck:
    """Return a result with more warnings if its gain is negative or its coverage is too low."""
    warnings = list(result.warnings)
    if result.gain is not None and result.gain < 0:
        warnings.append(
            f"{result.path} has a negative gain of {result.gain:.2f} dB: the model restores its "
            "slices worse than cubic interpolation does. Do not rely on this model for such scans."
        )
    if result.coverage is not None and result.coverage < _NOMINAL_COVERAGE:
        warnings.append(
            f"{result.path} has a coverage of only {result.coverage:.1%}, so the model's 90% "
            "intervals are too narrow for this scan, or the scan's own noise exceeds them."
        )
    return replace(result, warnings=warnings)


def summarise(results: Sequence[SelfCheck]) -> str:
    """Return a sentence or two on the gains of all scans that were checked."""
    gains = [result.gain for result in results if result.gain is not None]
    if not gains:
        return "No scan could be checked."
    if len(gains) == 1:
        verdict = "better" if gains[0] > 0 else "worse"
        return f"The model is {abs(gains[0]):.2f} dB {verdict} than cubic interpolation."
    return (
        f"The model beats cubic interpolation on {sum(gain > 0 for gain in gains)} of {len(gains)} "
        f"scans. The mean gain is {fmean(gains):.2f} dB, with a range of {min(gains):.2f} to "
        f"{max(gains):.2f} dB."
    )


def describe_limits(results: Sequence[SelfCheck]) -> str:
    """Return a paragraph on what the figures of a check cannot show."""
    text = (
        "This check restores merged slices to the scan's own slices. It cannot show whether finer "
        "detail is right, or whether a small lesion is kept or invented."
    )
    if any(result.coverage is not None for result in results):
        text += (
            " Coverage is that of the 90% intervals after averaging over each acquired slice, "
            "where errors partly cancel. It is normally well above 90%, which does not show that "
            "the intervals are wide enough."
        )
    return text


def require_checked(results: Sequence[SelfCheck], *, skip_bad: bool) -> None:
    """Raise a `UserError` that names the failed scans, unless some passed and `skip_bad` is set."""
    errors = [result.error for result in results if result.error]
    if len(errors) == len(results) == 1:
        raise UserError(errors[0])
    if errors and not (skip_bad and len(errors) < len(results)):
        checked = len(results) - len(errors)
        raise UserError(
            f"Checked {checked} of {len(results)} scans. These failed:{bullets(errors)}"
        )
