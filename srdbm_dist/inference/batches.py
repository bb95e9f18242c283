"""Predicting many scans with one loaded model."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from srdbm_dist.config.schema import Config
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.inference.models import load_model
from srdbm_dist.inference.prediction import check_targets, predict_scan
from srdbm_dist.inference.protocol import Model
from srdbm_dist.scans.formats import split_extension
from srdbm_dist.scans.scan import ScanError


def predict_scans(
    model: str | Path | Model,
    scans: Sequence[str | Path],
    out: str | Path,
    config: Config | None = None,
    *,
    uncertainty: str | Path | None = None,
) -> list[Path]:
    """As `predict_scan`, into the folders `out` and `uncertainty`, under each scan's own name.

    A scan that cannot be read does not stop the others. The error at the end names them all.
    """
    sources = [Path(scan) for scan in scans]
    if missing := [source for source in sources if not source.exists()]:
        raise UserError(f"These scans do not exist. Check the paths:{bullets(missing)}")
    folders = [Path(folder) for folder in (out, uncertainty) if folder is not None]
    for folder in folders:
        if split_extension(folder)[1] and not folder.is_dir():
            raise UserError(f"{folder} names a file, but several scans need a folder. Name one.")
    names = _output_names(sources)
    check_targets([folder / name for folder in folders for name in names], sources)
    if isinstance(model, str | Path):
        model = load_model(model, config)
    written, unusable = [], []
    for source, name in zip(sources, names, strict=True):
        interval = None if uncertainty is None else Path(uncertainty, name)
        try:
            written.append(
                predict_scan(model, source, Path(out, name), config, uncertainty=interval)
            )
        except ScanError as error:
            unusable.append(str(error))
    if unusable:
        raise UserError(f"Wrote {len(written)} of {len(sources)} scans. Left:{bullets(unusable)}")
    return written


def _output_names(sources: list[Path]) -> list[str]:
    """Scans that share a name take as many of their folders' names as tell them apart."""
    parts = [
        (*path.parent.parts[1:], path.name if path.is_dir() else split_extension(path)[0])
        for path in (source.absolute() for source in sources)
    ]
    for depth in range(1, max(map(len, parts), default=1) + 1):
        owners = defaultdict(list)
        for source, own in zip(sources, parts, strict=True):
            owners["_".join(own[-depth:]) + ".nii.gz"].append(source)
        if len(owners) == len(sources):
            return list(owners)
    first, second, *_ = max(owners.values(), key=len)
    raise UserError(f"{first} and {second} would be written to one file. Leave one out.")
