"""Listing the scans of a prediction, and choosing and checking the output paths of each scan.

The scans may be given as files, DICOM folders, or folders of scans such as BIDS trees. The results
of a folder mirror its layout.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.inference.output_grid import PredictionOptions
from srdbm_dist.io.formats import scan_files, split_extension
from srdbm_dist.io.placeholder_files import placeholder_error
from srdbm_dist.io.writers import DEFAULT_WRITER
from srdbm_dist.utils.console import log, warn
from srdbm_dist.utils.files import check_writable
from srdbm_dist.utils.grouping import group_by


@dataclass(frozen=True)
class OutputPaths:
    """The paths of the output files for one scan's prediction.

    Attributes:
        image: The super-resolved scan.
        interval: The half-width of each voxel's 90% interval, if requested.
        picture: The PNG of input and output in three planes, if requested.
    """

    image: Path
    interval: Path | None = None
    picture: Path | None = None

    @property
    def volumes(self) -> list[Path]:
        """The paths of the requested 3D outputs: the super-resolved image, and any intervals."""
        return [path for path in (self.image, self.interval) if path]


class PredictionItem(NamedTuple):
    """One scan of a batch prediction, with the paths to which its results are written.

    Attributes:
        source: The scan's file or DICOM folder.
        series: The value of `input.series` that selects the scan, for a DICOM series that was found
            in a folder of several scans. Otherwise None.
        targets: The output paths.
    """

    source: Path
    series: str | None
    targets: OutputPaths


class NamedScan(NamedTuple):
    """One of the scans that a command was given, with a unique name for its results.

    Attributes:
        name: A relative path without an extension, which mirrors the layout of a folder of scans.
        source: The scan's file or DICOM folder.
        series: The value of `input.series` that selects the scan, as in `PredictionItem`.
    """

    name: Path
    source: Path
    series: str | None


def list_scans(
    scans: Sequence[str | Path], choice: InputConfig, outputs: Sequence[Path] = ()
) -> list[NamedScan]:
    """Expand files and folders into a list of named scans, without loading any voxels.

    Args:
        scans: Scan files, DICOM folders, or folders of scans.
        choice: The `input` settings, which select the scans within a folder.
        outputs: The folders that will hold resulting scans, which are not searched.

    Raises:
        UserError: If a scan is missing, or two scans cannot be given different names.
    """
    sources = [Path(scan) for scan in scans]
    for source in sources:
        if error := placeholder_error(source):
            raise error
    if missing := [source for source in sources if not source.exists()]:
        raise UserError(f"These scans do not exist. Check the paths:{bullets(missing)}")
    found = []
    for source, name in zip(sources, _distinct_names(sources), strict=True):
        members = _scans_in_folder(source, choice, list(outputs)) if source.is_dir() else {}
        subfolder = Path(name if len(sources) > 1 else "")
        named = [NamedScan(subfolder / stem, *scan) for stem, scan in members.items()]
        found += named or [NamedScan(Path(name), source, None)]
    return found


def plan_items(
    scans: Sequence[str | Path],
    outs: Sequence[str | Path | None],
    choice: InputConfig,
    options: PredictionOptions,
) -> list[PredictionItem]:
    """Expand files and folders into a list of scans to predict, each with checked output paths.

    No voxels are loaded, and nothing is written.

    Args:
        scans: Scan files, DICOM folders, or folders of scans.
        outs: Three output folders: for the results, the uncertainty intervals and the pictures. The
            last two may be None.
        choice: The `input` settings, which select the scans within a folder.
        options: The prediction options, whose writer names the results.

    Raises:
        UserError: If a scan is missing, an output folder is unusable, or a result would overwrite
            an input or another result.
    """
    out, intervals, pictures = folders = [None if path is None else Path(path) for path in outs]
    for folder in filter(None, folders):
        if (split_extension(folder)[1] or folder.suffix == ".png") and not folder.is_dir():
            need = "BIDS needs" if options.writer.names_results else "several scans need"
            raise UserError(f"{folder} names a file, but {need} a folder. Name one.")
    assert out is not None
    items = []
    for stem, source, series in list_scans(scans, choice, list(filter(None, folders))):
        name_result = partial(options.writer.result_path, stem=stem, source=source)
        interval = name_result(intervals, is_interval=True) if intervals else None
        picture = pictures / f"{stem}.png" if pictures else None
        image = name_result(out, is_interval=False)
        items.append(PredictionItem(source, series, OutputPaths(image, interval, picture)))
    check_output_paths([item.targets for item in items], [item.source for item in items], options)
    return items


def check_output_paths(
    targets: list[OutputPaths], sources: list[Path], options: PredictionOptions
) -> None:
    """Check that the output paths of a prediction are writable, and would overwrite no input.

    Args:
        targets: The output paths of every scan.
        sources: The input scans.
        options: The prediction options. The writer checks the names of the volumes, and the
            `--like` image and the label map count as inputs.

    Raises:
        UserError: If a path has the wrong extension, is not writable or is an input, or if two
            volumes have the same path.
    """
    input_paths = [*sources, *([options.like.path] if options.like else [])]
    input_paths += [options.labels.source] if options.labels else []
    inputs = {
        file.resolve()
        for source in input_paths
        if source.exists()
        for file in scan_files(source).values()
    }
    volumes = [path for target in targets for path in target.volumes]
    for path in volumes:
        options.writer.check_target(path)
        if path.resolve() in inputs:
            raise UserError(f"{path} is the input scan. Choose another name.")
    if options.writer.writes_folders:
        _check_folders_are_separate(volumes, inputs, targets, options)
    images = Counter(target.image.resolve() for target in targets)
    if repeated := [path for path, count in images.items() if count > 1]:
        raise UserError(f"Two scans would be written to {repeated[0]}. Choose with input.match.")
    if len({path.resolve() for path in volumes}) < len(volumes):
        raise UserError("--out and --uncertainty name one file. Choose two names.")
    if options.labels:
        if len(targets) > 1:
            raise UserError("--labels belongs to one scan, but several are given. Give one.")
        if not options.labels.out.name.lower().endswith((".nii", ".nii.gz")):
            raise UserError(f"End --labels-out {options.labels.out} in .nii.gz or .nii.")
        DEFAULT_WRITER.check_target(options.labels.out)
        if options.labels.out.resolve() in inputs | {path.resolve() for path in volumes}:
            raise UserError(f"--labels-out {options.labels.out} is in use. Choose another name.")
    for path in filter(None, (target.picture for target in targets)):
        if path.suffix.lower() != ".png" or path.is_dir():
            raise UserError(f"{path} is not a PNG file's name. End --picture in .png.")
        check_writable(path.parent)


def _check_folders_are_separate(
    results: list[Path], inputs: set[Path], targets: list[OutputPaths], options: PredictionOptions
) -> None:
    """Check that no result's folder, which is replaced as a whole, overlaps any other path."""
    folders = {path.resolve() for path in results}
    others = {target.picture.resolve() for target in targets if target.picture}
    others |= {options.labels.out.resolve()} if options.labels else set()
    series = folders | inputs
    for path in sorted(series | others):
        enclosing = series if path in folders else folders
        if outer := next((parent for parent in path.parents if parent in enclosing), None):
            raise UserError(
                f"{path} lies inside {outer}, but each DICOM series needs a folder of its own. "
                "Choose another path."
            )


def is_one_scan(source: Path, choice: InputConfig) -> bool:
    """Return whether a path is a file or one DICOM scan, as opposed to a folder of scans."""
    return not (source.is_dir() and _scans_in_folder(source, choice, [], is_quiet=True))


def _scans_in_folder(
    root: Path, choice: InputConfig, outputs: list[Path], *, is_quiet: bool = False
) -> dict[Path, tuple[Path, str | None]]:
    """Find the scans in a folder, and name each scan's result after its relative path.

    Args:
        root: The folder to search.
        choice: The `input` settings, which select among the scans.
        outputs: The output folders. Files in those that lie within `root` are not taken for scans.
        is_quiet: Whether to say nothing of the files that are skipped.

    Returns:
        Each scan's path and DICOM series handle, keyed by the stem of its result. The mapping is
        empty if the folder is to be read as a single DICOM scan.
    """
    from srdbm_dist.io.scan_search import SearchResult, find_candidates  # imports pydicom

    nested_outputs = [out.resolve() for out in outputs if root.resolve() in out.resolve().parents]
    search = find_candidates(root)
    present = [
        candidate
        for candidate in search.candidates
        if not any(candidate.path.resolve().is_relative_to(out) for out in nested_outputs)
    ]
    chosen = SearchResult(present).selected_candidates(choice)
    if present and not chosen and not any(candidate.series for candidate in present):
        raise UserError(f"{root} holds no scan that fits. Check input.suffix and input.match.")
    if chosen and not is_quiet:
        warn(search.unread_warnings())
        skipped = (scan for scan in present if scan.auxiliary_kind and scan not in chosen)
        for kind, scans in group_by(skipped, lambda scan: scan.auxiliary_kind).items():
            log.info("Skipped, %s: %d, such as %s.", kind, len(scans), scans[0])
    series = [candidate for candidate in chosen if candidate.series]
    patients = {
        candidate.series.first.patient or candidate.series.visit
        for candidate in series
        if candidate.series
    }
    is_single_scan = len(series) == 1 or (choice.pick != "ask" and len(patients) == 1)
    # A folder with one DICOM scan often also holds a converted copy, which is not a second scan.
    if not chosen or (is_single_scan and (series == chosen or series[0].path == root)):
        return {}
    if root.resolve() in (out.resolve() for out in outputs):
        raise UserError(f"The results would lie among the scans in {root}. Choose another --out.")
    members: dict[Path, tuple[Path, str | None]] = {}
    scans_per_path = Counter(candidate.path for candidate in chosen)
    for candidate in chosen:
        stem = candidate.path.relative_to(root)
        if not candidate.series:
            stem = stem.with_name(candidate.stem)
        elif candidate.path == root or scans_per_path[candidate.path] > 1:
            stem = stem / f"series-{candidate.series.first.series_number}"
        if stem in members:
            raise UserError(
                f"{members[stem][0]} and {candidate} would be written to one file. Choose with "
                "input.match or input.series, or give them one by one."
            )
        members[stem] = candidate.path, candidate.series.selector if candidate.series else None
    return members


def _distinct_names(sources: list[Path]) -> list[str]:
    """Return a unique result name for each scan, based on the scan's file or folder name.

    If any names clash, every name is prefixed with as many parent folder names as are needed to
    make all unique, as in `a_t1` and `b_t1`.
    """
    parts = [
        (*path.parent.parts[1:], path.name if path.is_dir() else split_extension(path)[0])
        for path in (source.absolute() for source in sources)
    ]
    for depth in range(1, max(map(len, parts), default=1) + 1):
        sources_by_name = defaultdict(list)
        for source, source_parts in zip(sources, parts, strict=True):
            sources_by_name["_".join(source_parts[-depth:])].append(source)
        if len(sources_by_name) == len(sources):
            return list(sources_by_name)
    first, second, *_ = max(sources_by_name.values(), key=len)
    raise UserError(f"{first} and {second} would be written to one file. Leave one out.")
