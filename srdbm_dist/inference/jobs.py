"""The jobs of `srdbm predict`: a call in this process, one Slurm job, or an array over scans."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from srdbm_dist.config.resume_keys import settings_that_affect_results
from srdbm_dist.config.schema import Config
from srdbm_dist.inference.batch_prediction import check_items, predict_items
from srdbm_dist.inference.loading import locate_model, open_model, unused_prediction_key_warnings
from srdbm_dist.inference.output_grid import PredictionOptions
from srdbm_dist.inference.output_paths import (
    OutputPaths,
    PredictionItem,
    check_output_paths,
    is_one_scan,
    plan_items,
)
from srdbm_dist.inference.predictor import PredictionPlan, Predictor
from srdbm_dist.inference.progress import (
    job_folder_beside,
    prediction_progress,
    record_expected_results,
)
from srdbm_dist.io.formats import split_extension
from srdbm_dist.io.reader import read_scan
from srdbm_dist.jobs.job import JOBS_FOLDER, Job, Task
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.workflow import Stage
from srdbm_dist.models.consent import require_consent
from srdbm_dist.tracking.model_files import copy_model
from srdbm_dist.utils.files import atomic_write, json_digest


@dataclass(frozen=True)
class PredictionRequest:
    """What `srdbm predict` was asked to do, with its paths as the user typed them.

    `out`, `uncertainty` and `picture` are files for one scan, and folders for several.
    """

    model: str
    scans: Sequence[str]
    out: str
    uncertainty: str | None
    picture: str | None
    config: Config
    options: PredictionOptions
    trust_code: bool = False

    def writes_one_file(self, *, as_job: bool) -> bool:
        """Decide whether `out` names the result of a single scan, and not a folder of results."""
        out, writer = Path(self.out), self.options.writer
        if len(self.scans) > 1 or self.out.endswith(os.sep) or writer.names_results:
            return False
        if writer.writes_folders:
            return is_one_scan(Path(self.scans[0]), self.config.input)
        if out.is_dir():
            return False
        if as_job:
            return bool(split_extension(out)[1])
        return bool(out.suffix) or not Path(self.scans[0]).is_dir()


@contextmanager
def plan_prediction(
    request: PredictionRequest, placement: Placement, tasks: int | None, *, dry_run: bool
) -> Iterator[Stage]:
    """Check a prediction's model and paths, and yield the stage that makes its results.

    `tasks` is the number of parallel tasks that `--jobs` asked for, if any. Without it and without
    Slurm, the prediction runs in this process, and checks each scan as it comes to it. Otherwise,
    and in a dry run, every scan is checked now. The stage must be launched inside the `with` block,
    as a registered model is a temporary download until then.
    """
    config, options = request.config, request.options
    as_job = bool(placement.profile or tasks)
    is_one_file = request.writes_one_file(as_job=as_job)
    items = _list_items(request, is_one_file=is_one_file, as_job=as_job)
    out = Path(request.out).absolute()
    with locate_model(request.model) as (found, label):
        require_consent(found, label, trust_code=request.trust_code)
        if as_job or dry_run:
            on_cpu = config.changed("sample", device="cpu")
            predictor = _load_predictor(found, on_cpu, options, items, request.trust_code)
            predictor = replace(predictor, config=config)
            if is_one_file:
                _plan_one_scan(predictor, items[0])
                checked = items
            else:
                checked = check_items(predictor, items)
        warnings = unused_prediction_key_warnings(found, config)
        run = partial(
            _run_one_file if is_one_file else _run_many, label=label, trust_code=request.trust_code
        )
        if not as_job:
            job = Job("predict", "evaluate", out, partial(run, found, items, config, options))
            yield Stage(out, [job], warnings=warnings, runs_inline=True)
            return

        folder = job_folder_beside(out) if is_one_file else out
        # Jobs read a copy, so they need no registry and are unaffected if an alias moves meanwhile.
        model = folder / JOBS_FOLDER / "model" if isinstance(found, Path) else found

        def claim() -> None:
            record_expected_results(folder, (item.targets.image for item in checked))
            if isinstance(model, Path):
                with atomic_write(model) as copy:
                    copy_model(Path(found), copy)

        call = partial(run, model, checked, config, options)
        size = placement.array_size("evaluate", len(checked), tasks)
        yield Stage(
            folder,
            [Job("predict", "evaluate", folder, call, size, progress=prediction_progress)],
            claim,
            warnings=warnings,
            required_settings={
                "the command": "predict",
                "MODEL": label,
                "SCAN": items[0].source if is_one_file else None,
                "the list of results": _digest_of_output_paths(items),
                "the output grid and --adapt": json_digest(str(options))[:8],
                **settings_that_affect_results(config, "input", "data", "sample"),
            },
        )


def _digest_of_output_paths(items: Sequence[PredictionItem]) -> str:
    """Hash the output paths, to compare a command with the jobs that are already queued."""
    # Jobs that srdbm 0.1 queued recorded this hash under the class's earlier name.
    texts = [str(item.targets).replace("OutputPaths(", "Targets(", 1) for item in items]
    return json_digest(texts)[:8]


def _list_items(
    request: PredictionRequest, *, is_one_file: bool, as_job: bool
) -> list[PredictionItem]:
    """Pair each scan with its output files. A job gets absolute paths."""

    def to_path(text: str) -> Path:
        return Path(text).absolute() if as_job else Path(text)

    sources, out = [to_path(scan) for scan in request.scans], to_path(request.out)
    extras = [to_path(text) if text else None for text in (request.uncertainty, request.picture)]
    if not is_one_file:
        return plan_items(sources, [out, *extras], request.config.input, request.options)
    targets = OutputPaths(out, *extras)
    check_output_paths([targets], sources, request.options)
    return [PredictionItem(sources[0], None, targets)]


def _load_predictor(
    model: Path | str,
    config: Config,
    options: PredictionOptions,
    items: Sequence[PredictionItem],
    trust_code: bool,
    label: str | None = None,
) -> Predictor:
    """Load a model, and set it up to write the kinds of output that `items` ask for."""
    has_intervals = items[0].targets.interval is not None
    loaded = open_model(model, config, trust_code=trust_code)
    return Predictor.build(loaded, config, options, has_intervals=has_intervals, label=label)


def _plan_one_scan(predictor: Predictor, item: PredictionItem) -> PredictionPlan:
    """Read and check one scan, whose result replaces any file that is in its way."""
    scan = read_scan(item.source, predictor.config.input)
    return predictor.plan(item.source, scan, item.targets, predictor.stamp(item.source, scan))


def _run_one_file(
    model: Path | str,
    items: list[PredictionItem],
    config: Config,
    options: PredictionOptions,
    task: Task,
    *,
    label: str,
    trust_code: bool,
) -> None:
    """Predict a single scan, and write its result."""
    predictor = _load_predictor(model, config, options, items, trust_code, label)
    predictor.write(_plan_one_scan(predictor, items[0]))


def _run_many(
    model: Path | str,
    items: list[PredictionItem],
    config: Config,
    options: PredictionOptions,
    task: Task,
    *,
    label: str,
    trust_code: bool,
) -> None:
    """Predict one array task's share of the scans, and write their results."""
    predictor = _load_predictor(model, config, options, items, trust_code, label)
    predict_items(predictor, items[task.index :: task.count])
