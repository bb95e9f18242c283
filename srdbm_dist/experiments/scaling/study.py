"""A scaling study: which placements are timed, and the arithmetic on their timings."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from srdbm_dist.config.resume_keys import deciding_settings, refuse_differences
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import Engine
from srdbm_dist.data.store.contents import Store
from srdbm_dist.tracking.receipts import RESULT_RECEIPT
from srdbm_dist.training.loop.schedule import Schedule
from srdbm_dist.utils.files import check_output_folder, read_json, write_json

MARKER = "scale.json"
POINTS = "points"
TABLE = "scaling.csv"
PLOT = "scaling.png"
PAGE = "report.html"
PROJECTED_RANKS = 64
GOOD_EFFICIENCY = 0.8

Mode = Literal["strong", "weak"]
Row = dict[str, Any]

# Passes of the whole model over the link in a step: reduce-scatter and all-gather make two.
# ZeRO 2 reduces every micro-batch, and ZeRO 3 also gathers weights forward and backward.
_PASSES_PER_STEP = {"ddp": 2, "zero1": 2, "zero2": 1, "zero3": 0}
_PASSES_PER_MICRO_BATCH = {"ddp": 0, "zero1": 0, "zero2": 1, "zero3": 3}


@dataclass(frozen=True)
class Point:
    engine: Engine
    nodes: int
    ranks_per_node: int
    global_batch: int

    @property
    def ranks(self) -> int:
        return self.nodes * self.ranks_per_node

    @property
    def name(self) -> str:
        return f"{self.engine}-{self.nodes}x{self.ranks_per_node}-batch{self.global_batch}"


@dataclass(frozen=True)
class Study:
    """`shapes` are (nodes, ranks per node)."""

    store: Path
    out: Path
    config: Config
    shapes: list[tuple[int, int]]
    engines: list[Engine]
    modes: list[Mode]
    steps: int
    link_gbps: float
    repeats: int

    @property
    def is_complete(self) -> bool:
        has_all = (self.out / PAGE).exists() and all(map(self.is_measured, self.points()))
        return has_all and read_json(self.out / MARKER) == self._marker()

    def is_measured(self, point: Point) -> bool:
        """What format 1 measured, once, stands."""
        if not self.path_of(point).exists():
            return False
        timings = read_json(self.path_of(point)).get("repeated_step_seconds")
        return timings is None or len(timings) >= self.repeats

    def series(self, engine: Engine, mode: Mode) -> list[Point]:
        """Strong scaling keeps the global batch; weak keeps each rank's share of it."""
        shapes = sorted(set(self.shapes), key=lambda shape: (shape[0] * shape[1], shape[0]))
        batch, fewest = self.config.train.global_batch, shapes[0][0] * shapes[0][1]
        return [
            Point(
                engine, nodes, each, batch if mode == "strong" else batch * nodes * each // fewest
            )
            for nodes, each in shapes
        ]

    def points(self) -> list[Point]:
        every = (p for e in self.engines for m in self.modes for p in self.series(e, m))
        return list(dict.fromkeys(every))

    def config_for(self, point: Point) -> Config:
        return self.config.changed("train", engine=point.engine, global_batch=point.global_batch)

    def path_of(self, point: Point) -> Path:
        return self.out / POINTS / f"{point.name}.json"

    def check(self) -> None:
        """Placements and engines may be added to a study; what is timed may not change."""
        check_output_folder(self.out, MARKER, (TABLE, PLOT, PAGE, POINTS))
        if (self.out / MARKER).exists():
            refuse_differences(self.out, read_json(self.out / MARKER)["settings"], self._settings())

    def claim(self) -> None:
        for name in (TABLE, PAGE, RESULT_RECEIPT):
            (self.out / name).unlink(missing_ok=True)
        write_json(self.out / MARKER, self._marker())

    def _settings(self) -> dict[str, Any]:
        train = self.config.train
        return deciding_settings(self.config, "data", "method", "network", "train") | {
            "train.micro_batch": train.micro_batch,
            "train.activation_checkpointing": train.activation_checkpointing,
            "train.compile": train.compile,
            "store": Store.open(self.store).fingerprint("train"),
            "--steps": self.steps,
        }

    def _marker(self) -> dict[str, Any]:
        return {
            "settings": self._settings(),
            "experiment": self.config.tracking.experiment,
            "is_tracked": self.config.tracking.enabled,
            "points": len(self.points()),
            "series": [
                [e, m, *(p.name for p in self.series(e, m))]
                for e in self.engines
                for m in self.modes
            ],
            "link_gbps": self.link_gbps,
        }

    def rows(self, causes: Mapping[str, str]) -> Iterator[Row]:
        """`causes` say, by name, why points have no measurement."""
        samples = sum(len(scan.kept) for scan in Store.open(self.store).scans("train"))
        steps = Schedule(self.config.train, samples).steps
        run_slices = steps and steps * self.config.train.global_batch
        for engine in self.engines:
            for mode in self.modes:
                rows = [self._row(point, causes) for point in self.series(engine, mode)]
                if measured := [row for row in rows if row["source"] == "measured"]:
                    rows += project(measured, mode, self.link_gbps, measured[-1]["micro_batch"])
                for row in rows:
                    if row["source"] != "failed":
                        row = row | rates(row, measured[0], run_slices, self.config.train.minutes)
                    yield row | {"mode": mode}

    def _row(self, point: Point, causes: Mapping[str, str]) -> Row:
        place = vars(point) | {"ranks": point.ranks}
        if not self.path_of(point).exists():
            return place | {"source": "failed", "cause": causes.get(point.name, "not run")}
        return read_json(self.path_of(point)) | place | {"source": "measured"}


def rates(row: Row, smallest: Row, run_slices: float | None, run_minutes: float | None) -> Row:
    """A whole run is as many slices at any batch, unless its minutes end it first."""

    def speed(of: Row) -> float:
        return float(of["global_batch"] / of["step_seconds"])

    limits = (run_slices and run_slices / speed(row), run_minutes and 60 * run_minutes)
    hours = min(filter(None, limits)) / 3600
    timings = row.get("repeated_step_seconds") or ()
    speeds = [row["global_batch"] / seconds for seconds in timings if len(timings) > 1]
    return {
        "slices_per_second": speed(row),
        "slices_per_second_low": min(speeds, default=None),
        "slices_per_second_high": max(speeds, default=None),
        "efficiency": (speed(row) / row["ranks"]) / (speed(smallest) / smallest["ranks"]),
        "run_hours": hours,
        "gpu_hours": hours * row["ranks"],
    }


def largest_efficient(series: list[Row]) -> Row | None:
    """Of the measured placements. Among those of one size, the fastest."""
    good = (r for r in series if r["source"] == "measured" and r["efficiency"] >= GOOD_EFFICIENCY)
    return max(good, key=lambda row: (row["ranks"], row["slices_per_second"]), default=None)


def project(measured: list[Row], mode: Mode, link_gbps: float, micro_batch: int) -> Iterator[Row]:
    """Doubles the largest placement up to 64 ranks.

    Computing takes as long per slice as was measured there. Communication is a ring at the link's
    speed, with no latency and no overlap with computing, but never less than was measured.
    """
    last = measured[-1]
    ranks = last["ranks"]
    while ranks < PROJECTED_RANKS:
        ranks = min(2 * ranks, PROJECTED_RANKS)
        batch = (
            last["global_batch"] * ranks // last["ranks"]
            if mode == "weak"
            else last["global_batch"]
        )
        if batch < ranks:
            return
        share = -(-batch // ranks)
        load = share / -(-last["global_batch"] // last["ranks"])
        engine = last["engine"]
        passes = _PASSES_PER_STEP[engine] + _PASSES_PER_MICRO_BATCH[engine] * -(
            -share // micro_batch
        )
        bits = passes * (ranks - 1) / ranks * 8 * last["gradient_bytes"]
        parts = {
            "data_seconds": last["data_seconds"] * load,
            "compute_seconds": last["compute_seconds"] * load,
            "communication_seconds": max(bits / (link_gbps * 1e9), last["communication_seconds"]),
        }
        unknown = dict.fromkeys(
            ("nodes", "ranks_per_node", "peak_memory_mb", "repeated_step_seconds")
        )
        yield (
            last
            | parts
            | unknown
            | {
                "source": "projection",
                "ranks": ranks,
                "global_batch": batch,
                "step_seconds": sum(parts.values()),
            }
        )
