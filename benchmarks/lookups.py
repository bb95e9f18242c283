"""A benchmark of `srdbm models` on a registry of 1,000 model versions, against one of 10.

Each command is timed as a whole process.
"""

import json
import os
import random
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

from benchmarks.bench import SRDBM, Bench
from benchmarks.timing import BenchmarkRow, time_interleaved
from srdbm_dist.metrics.definitions import METRIC_NAMES
from srdbm_dist.models.card import BUILTIN_FOLDER, ModelCard
from srdbm_dist.tracking.client import connect
from srdbm_dist.tracking.tags import evaluation_tags, version_tags
from srdbm_dist.tracking.uris import sqlite_uri

FEW, MANY = 10, 1000


def _fill_registry(database: Path, count: int) -> float:
    """Register model versions with random scores in an SQLite registry, and return the best PSNR.

    Each version has the tags of a real version with one evaluation.
    """
    with patch.dict(os.environ, _mlflow_environment(database)):
        client = connect()
    client.create_registered_model("brain")
    tags, rng = version_tags(ModelCard.read(BUILTIN_FOLDER)), random.Random(0)
    scores = [rng.uniform(25, 35) for _ in range(count)]
    for score in scores:
        summary = {
            "settings": {"eval.split": "val", "eval.slice_stride": 1, "scans": "", "model": score},
            "metrics": {name: {"mean": score} for name in METRIC_NAMES},
            "store": "study/store",
            "subjects": 2,
        }
        client.create_model_version("brain", "none", tags=tags | evaluation_tags(summary, "0"))
    return max(scores)


def _mlflow_environment(database: Path) -> dict[str, str]:
    """Return the environment variables that point MLflow at an SQLite database."""
    return dict.fromkeys(("MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI"), sqlite_uri(database))


def _query_registry(database: Path, command: str) -> Any:
    """Run a `srdbm models` subcommand on a registry in a new process, and return its JSON."""
    words, variables = [*SRDBM, "models", command, "brain", "--json"], _mlflow_environment(database)
    return json.loads(subprocess.check_output(words, env=os.environ | variables))


def measure(bench: Bench) -> Iterator[BenchmarkRow]:
    """Time `srdbm models best` and `srdbm models list` on a large registry against a small one."""
    few, many = bench.folder / "few.db", bench.folder / "many.db"
    _fill_registry(few, FEW)
    if (
        _fill_registry(many, MANY) != _query_registry(many, "best")["psnr"]
        or len(_query_registry(many, "list")) != MANY
    ):
        sys.exit("`srdbm models` missed a version.")
    for command in ("best", "list"):
        candidates = {
            "few": partial(_query_registry, few, command),
            "many": partial(_query_registry, many, command),
        }
        times = time_interleaved(candidates, bench.rounds)
        yield BenchmarkRow(
            f"`srdbm models {command}`, {MANY:,} versions",
            f"{FEW} versions",
            f"{times['many'] / times['few']:.2f}× its time",
            f"{times['many']:.1f} s against {times['few']:.1f}",
        )
