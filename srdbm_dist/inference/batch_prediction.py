"""Predicting many scans with one loaded model, so that none stops or replaces another."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from srdbm_dist.config.schema import Config
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.inference.base import Model
from srdbm_dist.inference.output_grid import Options, Spacing
from srdbm_dist.inference.output_paths import Item, plan_items
from srdbm_dist.inference.predict import Plan, Predictor
from srdbm_dist.inference.provenance import Stamp
from srdbm_dist.io.reader import read_scan
from srdbm_dist.io.scan import ScanError
from srdbm_dist.utils.console import log, progress, warn


def predict_scans(
    model: str | Path | Model,
    scans: Sequence[str | Path],
    out: str | Path,
    config: Config | None = None,
    *,
    uncertainty: str | Path | None = None,
    spacing: Spacing | None = None,
    like: str | Path | None = None,
    thickness: float | None = None,
    adapt: float | None = None,
    picture: str | Path | None = None,
) -> list[Path]:
    """As `predict_scan`, into the folders `out`, `uncertainty` and `picture`.

    Each result takes its scan's name, and a folder of scans is mirrored. Finished results are kept.
    A scan that cannot be used does not stop the others. The error at the end names them all.
    """
    config = config or Config()
    options = Options.parse(config, spacing, like, thickness, adapt)
    items = plan_items(scans, (out, uncertainty, picture), config.input, options)
    predictor = Predictor.of(model, config, options, has_intervals=uncertainty is not None)
    return predict_items(predictor, items)


def predict_items(predictor: Predictor, items: Sequence[Item]) -> list[Path]:
    finished, left = _take_each(predictor, items, "Predicting", predictor.write)
    if left and not (finished and predictor.config.input.skip_bad):
        raise UserError(f"Wrote {len(finished)} of {len(items)} scans. Left:{bullets(left)}")
    warn(f"{error} It is left out." for error in left)
    return [item.targets.image for item in finished]


def usable_items(predictor: Predictor, items: Sequence[Item]) -> list[Item]:
    """Finds now what a job would refuse or warn of later, in a log that nobody is watching."""
    usable, left = _take_each(predictor, items, "Checking", lambda _: None)
    if left and not (usable and predictor.config.input.skip_bad):
        hint = "\nTo predict the others, add input.skip_bad=true." if usable else ""
        raise UserError(f"{len(left)} of {len(items)} scans cannot be used:{bullets(left)}{hint}")
    warn(f"{error} It is left out." for error in left)
    return usable


def _take_each(
    predictor: Predictor, items: Sequence[Item], title: str, act: Callable[[Plan], None]
) -> tuple[list[Item], list[str]]:
    taken, left = [], []
    with progress(title, visible=len(items) > 1) as show:
        for done, item in enumerate(items, 1):
            try:
                if plan := _plan_unless_finished(predictor, item):
                    act(plan)
                taken.append(item)
            except ScanError as error:
                left.append(str(error))
            show(done / len(items), f"{done} of {len(items)} scans")
    return taken, left


def _plan_unless_finished(predictor: Predictor, item: Item) -> Plan | None:
    if item.series:
        choice = predictor.config.input.model_copy(update={"series": item.series})
        predictor = replace(predictor, config=predictor.config.model_copy(update={"input": choice}))
    scan, targets = read_scan(item.source, predictor.config.input), item.targets
    stamp = predictor.stamp(item.source, scan)
    present = {path: Stamp.read(path, predictor.options.writer) for path in targets.volumes}
    lacks_picture = targets.picture is not None and not targets.picture.exists()
    if all(map(stamp.is_same_result, present.values())) and not lacks_picture:
        log.info("%s is finished.", targets.image)
        return None
    for path, other in present.items():
        if other and not stamp.is_of_same_scan(other):
            cure = "Choose another --out, or give both scans in one command."
            raise ScanError(item.source, f"{path} is another scan's result, and was kept", cure)
    return predictor.plan(item.source, scan, targets, stamp)
