"""A benchmark of `srdbm plan`: its predictions against the trainings and evaluations themselves.

Run it on a quiet machine, as `python -m benchmarks.planning brain.csv --out FOLDER`. It takes as
long as the trainings do. Finished measurements stay in the folder, so the command can be repeated
to continue.
"""

import argparse
import csv
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from benchmarks.bench import SRDBM, run
from srdbm_dist.data.store.contents import Store
from srdbm_dist.utils.files import read_json, remove, write_csv, write_json

PRESETS = ("fast", "bridge", "srdbm-small")
SUBSET_STRIDE = 3  # the small store has every third subject of each split
EVALUATION = ("eval.slice_stride=5",)  # as in docs/reference/benchmarks.md

# The name of a figure, its key in `srdbm plan --json`, and its unit with the factor that gives it.
FIGURES = (
    ("Training time", "hours", "min", 60),
    ("Peak memory of a rank", "memory_gb", "GB", 1),
    ("Disk for the run", "run_gb", "MB", 1000),
    ("Evaluation time", "evaluation_hours", "min", 60),
    ("Disk for the evaluation", "evaluation_gb", "MB", 1000),
)


def _run_measured(*arguments: object) -> tuple[float, float]:
    """Run `srdbm`, and return its hours and the peak resident GB of its largest process."""
    words, started = [*SRDBM, *map(str, arguments)], time.perf_counter()
    with tempfile.TemporaryFile("w+") as output:
        process = subprocess.Popen(words, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
        if process.returncode:
            output.seek(0)
            sys.exit(f"{' '.join(words)} failed:\n{output.read()}")
    return (time.perf_counter() - started) / 3600, usage.ru_maxrss * 1024 / 1e9


def _plan(*arguments: object) -> dict[str, Any]:
    """Run `srdbm plan`, and return its figures."""
    words = [*SRDBM, "plan", "--json", *map(str, arguments)]
    result = subprocess.run(words, capture_output=True, text=True, check=False)
    if result.returncode:
        sys.exit(f"{' '.join(words)} failed:\n{result.stderr}")
    return dict(json.loads(result.stdout))


def _gigabytes(folder: Path) -> float:
    """Return the total size of the files under a folder."""
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file()) / 1e9


def _kept(path: Path, measure: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    """Return the result in a JSON file, after measuring and writing it if the file is missing."""
    if not path.exists():
        write_json(path, measure())
    return read_json(path)


def _row(work: str, figure: str, predicted: float, measured: float, unit: str) -> str:
    """Return one row of the Markdown table."""
    cells = f"{predicted:.4g} {unit}", f"{measured:.4g} {unit}", f"{predicted / measured - 1:+.1%}"
    return f"| {work} | {figure} | {' | '.join(cells)} |"


def _compare_store(manifest: Path, store: Path, out: Path) -> str:
    """Predict the size of the whole store from a store of a third of its subjects."""
    with manifest.open(newline="") as file:
        scans = sorted(csv.DictReader(file), key=lambda row: row["split"] != "train")
    subset = [row | {"path": str(manifest.parent / row["path"])} for row in scans[::SUBSET_STRIDE]]
    small, size = out / "small-store", sum(map(len, Store.open(store).contents.splits.values()))
    if not Store.is_finished(small):
        write_csv(out / "small.csv", list(subset[0]), subset)
        run(*SRDBM, "prepare", out / "small.csv", "--out", small)
    plan = _kept(out / "small-store.json", lambda: _plan(small, "--subjects", size))
    work = f"{size} subjects, from a store of {len(subset)}"
    return _row(work, "Disk for the store", 1000 * plan["store_gb"], 1000 * _gigabytes(store), "MB")


def _compare_preset(
    store: Path, out: Path, preset: str, settings: list[str], ranks: int
) -> Iterator[str]:
    """Plan, train and evaluate one preset in the folder `out`, and yield the table's rows."""
    training = (store, "-c", preset, *settings, "--ranks-per-node", ranks)

    def train() -> dict[str, float]:
        remove(out / "run")  # a resumed run would be timed only in part
        hours, memory = _run_measured("train", *training, "--out", out / "run")
        return {"hours": hours, "memory_gb": memory, "run_gb": _gigabytes(out / "run")}

    def evaluate() -> dict[str, float]:
        remove(out / "eval")
        hours, _ = _run_measured("evaluate", out / "run", store, *EVALUATION, "--out", out / "eval")
        return {"evaluation_hours": hours, "evaluation_gb": _gigabytes(out / "eval")}

    out.mkdir(exist_ok=True)
    plan = _kept(out / "plan.json", lambda: _plan(*training, *EVALUATION))
    for name, measure in (("train", train), ("evaluate", evaluate)):
        measured = _kept(out / f"{name}.json", measure)
        for figure, key, unit, factor in FIGURES:
            if key in measured:
                work = f"`{preset}`, {plan['steps']:,} steps"
                yield _row(work, figure, factor * plan[key], factor * measured[key], unit)


def main() -> None:
    """Compare the plans with the measurements, and print a Markdown table."""
    parser = argparse.ArgumentParser("python -m benchmarks.planning", description=__doc__)
    add = parser.add_argument
    add("manifest", type=Path, help="a table of scans with the columns subject, path and split")
    add("--out", type=Path, required=True, help="the folder for the stores, runs and results")
    add("--presets", nargs="+", default=PRESETS)
    add("--steps", type=int, help="train for this many steps; default: each preset's own")
    add("--ranks-per-node", type=int, default=2)
    arguments = parser.parse_args()
    if not arguments.manifest.is_file():
        parser.error(f"{arguments.manifest} is not a file")
    manifest, out = arguments.manifest.absolute(), arguments.out.absolute()
    out.mkdir(parents=True, exist_ok=True)
    os.environ["MLFLOW_TRACKING_URI"] = f"sqlite:///{out / 'mlflow.db'}"
    if not Store.is_finished(store := out / "store"):
        run(*SRDBM, "prepare", manifest, "--out", store)

    print("| Work | Figure | Predicted | Measured | Error |\n|---|---|---|---|---|", flush=True)
    print(_compare_store(manifest, store, out), flush=True)
    settings = [f"train.steps={arguments.steps}"] if arguments.steps else []
    for preset in arguments.presets:
        folder = out / f"{Path(preset).stem}-{arguments.steps or 'all'}-{arguments.ranks_per_node}"
        for row in _compare_preset(store, folder, preset, settings, arguments.ranks_per_node):
            print(row, flush=True)


if __name__ == "__main__":
    main()
