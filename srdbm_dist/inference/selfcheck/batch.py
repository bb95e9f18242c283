"""Checking a model on many scans, with a record and a picture of each scan in an output folder.

A scan that cannot be checked does not stop the others, and a result that is up to date is reused.
"""

import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from srdbm_dist.config.resume_keys import settings_that_affect_results
from srdbm_dist.config.schema import Config
from srdbm_dist.errors import UserError
from srdbm_dist.inference.base import Model
from srdbm_dist.inference.output_grid import PredictionOptions, Spacing
from srdbm_dist.inference.output_paths import NamedScan, list_scans
from srdbm_dist.inference.predictor import Predictor
from srdbm_dist.inference.progress import record_expected_results
from srdbm_dist.inference.selfcheck import report
from srdbm_dist.inference.selfcheck.results import (
    CheckRecord,
    SelfCheck,
    require_checked,
    with_score_warnings,
)
from srdbm_dist.inference.selfcheck.scan_check import CheckPlan, plan_check, run_check
from srdbm_dist.io.reader import read_scan
from srdbm_dist.io.scan import ScanError
from srdbm_dist.jobs.workflow import lock_output_folder
from srdbm_dist.reports.images import commented_png_bytes, read_png_comment
from srdbm_dist.utils.console import log, show_progress, warn
from srdbm_dist.utils.files import (
    check_output_folder,
    check_writable,
    json_digest,
    write_bytes,
    write_json,
)

MARKER = "selfcheck.json"


def selfcheck_scans(
    model: str | Path | Model,
    scans: str | Path | Sequence[str | Path],
    config: Config | None = None,
    *,
    out: str | Path | None = None,
    picture: str | Path | None = None,
    spacing: Spacing | None = None,
    thickness: float | None = None,
    adapt: float | None = None,
    trust_code: bool = False,
) -> list[SelfCheck]:
    """Measure whether a model helps on thick-slice scans that have no high-resolution reference.

    Each pair of adjacent slices is merged into one. The model restores the merged slices, and its
    result is compared with the acquired slices, beside cubic interpolation. That says nothing
    about detail that is finer than the acquired slices. Each scan's warnings are also logged.

    Args:
        model: A loaded model, or anything that `load_model` accepts.
        scans: One or more scan files, DICOM folders, or folders of scans such as BIDS trees.
        config: The settings. `input` selects and reads the scans, `sample` says how to run the
            model, and `data.plane` can set the plane of the slices.
        out: A folder for a CSV table, an HTML report and a picture of each scan. Results in it
            that are up to date are reused.
        picture: A PNG file to write, for a single scan.
        spacing: The voxel size in millimetres that `predict_scan` would be given: one number, or
            three in each scan's own axis order.
        thickness: The slice thickness in millimetres. By default it comes from DICOM or the JSON
            sidecar, or else is the slice spacing.
        adapt: The minutes to spend fine-tuning an any-spacing model on each scan's merged slices.
        trust_code: Whether to run the Python files of a model that was trained with a plugin.

    Returns:
        One result for each scan. A scan that could not be checked has an `error` and no figures.

    Raises:
        UserError: If an argument or the model is unusable, or if no scan could be checked.

    Example:
        >>> (result,) = selfcheck_scans("builtin", "flair.nii.gz")
        >>> print(result.gain, result.coverage)
    """
    config = config or Config()
    options = PredictionOptions.parse(config, spacing, None, thickness, adapt)
    named = list_scans([scans] if isinstance(scans, str | Path) else scans, config.input)
    out, picture = check_outputs(named, out, picture)
    predictor = build_predictor(model, config, options, trust_code=trust_code)
    with _working_folder(out) as folder:
        batch = CheckBatch.of(predictor, named, folder, picture)
        batch.claim()
        batch.check(predictor, named)
        results = batch.gather()
    log_warnings(results)
    require_checked(results, skip_bad=True)
    return results


def build_predictor(
    model: str | Path | Model,
    config: Config,
    options: PredictionOptions,
    *,
    label: str | None = None,
    trust_code: bool = False,
) -> Predictor:
    """Set a model up as `predict` does, with a warning for each option that the check ignores."""
    # The thickness is left out of those checks, since here it matters for every model.
    others = replace(options, thickness=None)
    predictor = Predictor.build(
        model, config, others, has_intervals=False, label=label, trust_code=trust_code
    )
    if (options.spacing or config.data.spacing) and not predictor.model.takes_any_geometry:
        key = "--spacing" if options.spacing else "data.spacing"
        log.warning("%s does nothing: this model is checked at its own factor.", key)
    return replace(predictor, options=options)


def check_outputs(
    scans: Sequence[NamedScan], out: str | Path | None, picture: str | Path | None
) -> tuple[Path | None, Path | None]:
    """Check that the output folder and the picture can be written, and return their paths.

    Raises:
        UserError: If there is no scan, a path is unusable, the folder holds files of the same names
            from something else, or one picture is wanted of several scans.
    """
    if not scans:
        raise UserError("There is no scan to check. Give a file or a folder.")
    out, picture = (None if path is None else Path(path).absolute() for path in (out, picture))
    if out:
        check_output_folder(out, MARKER, [report.TABLE, report.PAGE, report.SCANS_FOLDER])
    if picture:
        if len(scans) > 1:
            raise UserError("--picture draws one scan. For a picture of each scan, give --out.")
        if picture.suffix.lower() != ".png" or picture.is_dir():
            raise UserError(f"{picture} is not a PNG file's name. End --picture in .png.")
        check_writable(picture.parent)
    return out, picture


def log_warnings(results: Sequence[SelfCheck], shown: Sequence[str] = ()) -> None:
    """Log the results' warnings and the failures of some scans, except those already `shown`."""
    warnings = [warning for result in results for warning in result.warnings]
    if not all(result.error for result in results):
        warnings += [f"{result.error} It is left out." for result in results if result.error]
    warn(warning for warning in warnings if warning not in shown)


@contextmanager
def _working_folder(out: Path | None) -> Iterator[Path]:
    """Yield the output folder while holding its lock, or a temporary folder if there is none."""
    if out:
        with lock_output_folder(out):
            yield out
    else:
        with tempfile.TemporaryDirectory(prefix="srdbm-selfcheck-") as folder:
            yield Path(folder)


def read_and_plan(predictor: Predictor, scan: NamedScan) -> tuple[CheckPlan, str]:
    """Read a scan and plan its check.

    Returns:
        The plan, and a hash of everything that determines its result.

    Raises:
        ScanError: If the scan cannot be checked.
    """
    choice = predictor.config.input
    if scan.series:
        choice = choice.model_copy(update={"series": scan.series})
    content = read_scan(scan.source, choice)
    plan, stamp = plan_check(predictor, scan.source, content), predictor.stamp(scan.source, content)
    return plan, json_digest([stamp.voxels, stamp.recipe, plan.thickness])


@dataclass(frozen=True)
class CheckBatch:
    """The scans of one command, and the files in its output folder.

    Attributes:
        scans: All the scans, in the order of the table.
        out: The output folder.
        picture: The file to which the only scan's picture is copied, if any.
        label: The model's name.
        request: A hash of the model and the settings, which marks the records of this command.
    """

    scans: Sequence[NamedScan]
    out: Path
    picture: Path | None
    label: str
    request: str

    @classmethod
    def of(
        cls, predictor: Predictor, scans: Sequence[NamedScan], out: Path, picture: Path | None
    ) -> Self:
        """Describe the check of some scans with a loaded model."""
        settings = settings_that_affect_results(predictor.config, "input", "data")
        request = [predictor.model.identity, str(predictor.options), str(settings), str(scans)]
        return cls(scans, out, picture, predictor.label, json_digest(request)[:16])

    def _file(self, scan: NamedScan, extension: str) -> Path:
        return self.out / report.SCANS_FOLDER / f"{scan.name}{extension}"

    def claim(self) -> None:
        """Mark the folder, and delete the table and report, which are of an earlier command."""
        write_json(self.out / MARKER, {"model": self.label})
        for name in (report.TABLE, report.PAGE):
            (self.out / name).unlink(missing_ok=True)
        record_expected_results(self.out, (self._file(scan, ".json") for scan in self.scans))

    def check(self, predictor: Predictor, scans: Sequence[NamedScan]) -> None:
        """Check some of the scans, and write the record and the picture of each."""
        with show_progress("Checking", visible=len(scans) > 1) as show:
            for done, scan in enumerate(scans, 1):
                result = SelfCheck(str(scan.name), str(scan.source))
                try:
                    result, stamp = self._check_scan(predictor, scan, result)
                except ScanError as error:
                    result, stamp = replace(result, error=str(error)), ""
                    self._file(scan, ".png").unlink(missing_ok=True)
                CheckRecord(result, stamp, self.request).write(self._file(scan, ".json"))
                show(done / len(scans), f"{done} of {len(scans)} scans")

    def _check_scan(
        self, predictor: Predictor, scan: NamedScan, blank: SelfCheck
    ) -> tuple[SelfCheck, str]:
        """Return a scan's result and stamp, running the model unless its record is up to date."""
        plan, stamp = read_and_plan(predictor, scan)
        picture, earlier = self._file(scan, ".png"), CheckRecord.read(self._file(scan, ".json"))
        if earlier and earlier.stamp == stamp == read_png_comment(picture):
            log.info("%s is finished.", scan.name)
            result = replace(earlier.result, scan=blank.scan, path=blank.path)
        else:
            comparison, spacing = run_check(predictor, plan), plan.acquired.spacing.tolist()
            drawn = report.render_comparison(comparison, spacing)
            write_bytes(picture, commented_png_bytes(drawn, stamp))
            psnr, cubic = comparison.psnr(comparison.restored), comparison.psnr(comparison.cubic)
            result = replace(
                blank,
                gain=psnr - cubic,
                psnr=psnr,
                cubic=cubic,
                coverage=comparison.coverage,
                plane=plan.plane,
                slices=comparison.acquired.shape[2],
                spacing=round(spacing[2], 4),
                thickness=round(plan.thickness, 4),
                pixel=round(max(spacing[:2]), 4),
            )
        return with_score_warnings(replace(result, warnings=plan.warnings)), stamp

    def read_results(self) -> list[SelfCheck]:
        """Read the result of every scan.

        Raises:
            UserError: If a record is missing or damaged, or another command has replaced it.
        """
        results = []
        for path in (self._file(scan, ".json") for scan in self.scans):
            record = CheckRecord.read(path)
            if not record or record.request != self.request:
                raise UserError(
                    f"{path} is not this command's result. Give each command its own --out, and "
                    "run this one again."
                )
            results.append(record.result)
        return results

    def gather(self) -> list[SelfCheck]:
        """Write the table, the report and the copy of the picture, and return the results."""
        results = self.read_results()
        report.write_report(self.out, self.label, results)
        if self.picture and not results[0].error:
            write_bytes(self.picture, self._file(self.scans[0], ".png").read_bytes())
        return results
