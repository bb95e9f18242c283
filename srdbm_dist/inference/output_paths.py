"""The scans in lists, folders and BIDS trees, and the name that each one's result takes."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from srdbm_dist.config.sections import InputConfig
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.inference.output_grid import Options
from srdbm_dist.inference.predict import Targets, check_targets
from srdbm_dist.io.formats import split_extension
from srdbm_dist.io.placeholder_files import unfetched
from srdbm_dist.utils.console import warn


class Item(NamedTuple):
    source: Path
    series: str | None  # its handle, where a folder has several
    targets: Targets


def plan_items(
    scans: Sequence[str | Path],
    outs: Sequence[str | Path | None],
    choice: InputConfig,
    options: Options,
) -> list[Item]:
    """`outs` are the folders for results, intervals and pictures."""
    sources = [Path(scan) for scan in scans]
    if error := next(filter(None, map(unfetched, sources)), None):
        raise error
    if missing := [source for source in sources if not source.exists()]:
        raise UserError(f"These scans do not exist. Check the paths:{bullets(missing)}")
    out, intervals, pictures = folders = [None if each is None else Path(each) for each in outs]
    for folder in filter(None, folders):
        if (split_extension(folder)[1] or folder.suffix == ".png") and not folder.is_dir():
            raise UserError(f"{folder} names a file, but several scans need a folder. Name one.")
    assert out is not None
    items = []
    for source, name in zip(sources, _distinct_names(sources), strict=True):
        members = _members(source, choice, list(filter(None, folders))) if source.is_dir() else {}
        within = Path(name if len(sources) > 1 else "")
        named = {within / stem: scan for stem, scan in members.items()}
        for stem, scan in (named or {Path(name): (source, None)}).items():
            interval = intervals and options.writer.result_path(intervals, stem)
            picture = pictures and pictures / f"{stem}.png"
            image = options.writer.result_path(out, stem)
            items.append(Item(*scan, Targets(image, interval, picture)))
    check_targets([item.targets for item in items], [item.source for item in items], options)
    return items


def _members(
    root: Path, choice: InputConfig, outputs: list[Path]
) -> dict[Path, tuple[Path, str | None]]:
    """A folder's scans by the names of their results; none if it is itself one DICOM scan."""
    from srdbm_dist.io.scan_search import Found, find_candidates  # imports pydicom

    inner = [out.resolve() for out in outputs if root.resolve() in out.resolve().parents]
    everything = find_candidates(root)
    present = [
        each
        for each in everything.candidates
        if not any(each.path.resolve().is_relative_to(out) for out in inner)
    ]
    found = Found(present).chosen(choice)
    if present and not found and not any(each.series for each in present):
        raise UserError(f"{root} holds no scan that fits. Check input.suffix and input.match.")
    if found:
        warn(everything.unread_warnings())
    series = [each for each in found if each.series]
    patients = {each.series.first.patient or each.series.visit for each in series if each.series}
    is_one = len(series) == 1 or (choice.pick != "ask" and len(patients) == 1)
    # A converted copy often lies among the series' own files.
    if not found or (is_one and (series == found or series[0].path == root)):
        return {}
    if root.resolve() in (out.resolve() for out in outputs):
        raise UserError(f"The results would lie among the scans in {root}. Choose another --out.")
    members: dict[Path, tuple[Path, str | None]] = {}
    sharing = Counter(each.path for each in found)
    for each in found:
        stem = each.path.relative_to(root)
        if not each.series:
            stem = stem.with_name(each.stem)
        elif each.path == root or sharing[each.path] > 1:
            stem = stem / f"series-{each.series.first.series_number}"
        if stem in members:
            raise UserError(
                f"{members[stem][0]} and {each} would be written to one file. Choose with "
                "input.match or input.series, or give them one by one."
            )
        members[stem] = each.path, each.series.handle if each.series else None
    return members


def _distinct_names(sources: list[Path]) -> list[str]:
    """Scans that share a name take as many of their folders' names as tell them apart."""
    parts = [
        (*path.parent.parts[1:], path.name if path.is_dir() else split_extension(path)[0])
        for path in (source.absolute() for source in sources)
    ]
    for depth in range(1, max(map(len, parts), default=1) + 1):
        owners = defaultdict(list)
        for source, own in zip(sources, parts, strict=True):
            owners["_".join(own[-depth:])].append(source)
        if len(owners) == len(sources):
            return list(owners)
    first, second, *_ = max(owners.values(), key=len)
    raise UserError(f"{first} and {second} would be written to one file. Leave one out.")
