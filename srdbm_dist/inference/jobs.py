"""Prediction as a job array."""

import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

from srdbm_dist.config.resume_keys import deciding_settings
from srdbm_dist.config.schema import Config
from srdbm_dist.experiments import calls
from srdbm_dist.inference.batch_prediction import usable_items
from srdbm_dist.inference.loading import idle_in_prediction, located, open_model
from srdbm_dist.inference.output_grid import Options
from srdbm_dist.inference.output_paths import Item
from srdbm_dist.inference.predict import Predictor
from srdbm_dist.jobs.job import JOBS_FOLDER, Job
from srdbm_dist.jobs.placement import Placement
from srdbm_dist.jobs.workflow import Stage
from srdbm_dist.operations.progress import PREDICTIONS
from srdbm_dist.utils.files import json_digest, published, write_json


@contextmanager
def planned_prediction(
    model: str,
    items: list[Item],
    out: Path,
    config: Config,
    options: Options,
    placement: Placement,
    jobs: int | None,
) -> Iterator[Stage]:
    """The paths of `items` and `out` must be absolute."""
    with located(model) as (found, label):
        demands = {
            "the command": "predict",
            "MODEL": label,
            "the list of results": json_digest([str(item.targets) for item in items])[:8],
            "the output grid and --adapt": json_digest(str(options))[:8],
            **deciding_settings(config, "input", "data", "sample"),
        }
        here = config.changed("sample", device="cpu")
        has_intervals = items[0].targets.interval is not None
        predictor = Predictor.of(
            open_model(found, here), config, options, has_intervals=has_intervals
        )
        items = usable_items(predictor, items)
        # Jobs read a copy, so they need no registry and are unaffected if an alias moves meanwhile.
        pinned = out / JOBS_FOLDER / "model" if isinstance(found, Path) else found

        def claim() -> None:
            results = [str(item.targets.image.relative_to(out)) for item in items]
            write_json(out / JOBS_FOLDER / PREDICTIONS, {"results": results})
            if isinstance(pinned, Path):
                with published(pinned) as copy:
                    shutil.copytree(found, copy)

        call = partial(calls.predict, pinned, items, config, options)
        job = Job(
            "predict", "evaluate", out, call, placement.array_size("evaluate", len(items), jobs)
        )
        yield Stage(out, [job], claim, warnings=idle_in_prediction(found, config), demands=demands)
