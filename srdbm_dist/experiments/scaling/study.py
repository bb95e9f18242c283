"""The definition of a training scaling study, and the speeds and costs derived from its timings.

A study times the training step at several placements (numbers of nodes and of ranks per node),
under one or more engines (DDP or a ZeRO stage). Strong scaling keeps the global batch fixed, and
weak scaling keeps the batch per rank fixed.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from srdbm_dist.config.resume_keys import (
    SELECTION_KEYS,
    refuse_differences,
    settings_that_affect_results,
)
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import Engine
from srdbm_dist.data.store.contents import Store
from srdbm_dist.tracking.receipts import RESULT_RECEIPT
from srdbm_dist.training.loop.schedule import TrainingSchedule
from srdbm_dist.utils.files import check_output_folder, read_json, write_json

MARKER = "scale.json"
POINTS = "points"
TABLE = "scaling.csv"
PLOT = "scaling.png"
PAGE = "report.html"
PROJECTED_RANKS = 64
GOOD_EFFICIENCY = 0.8

Mode = Literal["strong", "weak"]
Row = dict[str, Any]  # one placement's row of the results table

# How often the whole model crosses the link. A reduce-scatter and an all-gather count once each.
# ZeRO 2 reduces after every micro-batch, and ZeRO 3 also gathers the weights for the forward and
# the backward pass.
_PASSES_PER_STEP = {"ddp": 2, "zero1": 2, "zero2": 1, "zero3": 0}
_PASSES_PER_MICRO_BATCH = {"ddp": 0, "zero1": 0, "zero2": 1, "zero3": 3}


@dataclass(frozen=True)
class ScalingPoint:
    """One combination of engine, nodes, ranks per node and global batch that is to be timed."""

    engine: Engine
    nodes: int
    ranks_per_node: int
    global_batch: int

    @property
    def ranks(self) -> int:
        """The total number of ranks on all nodes."""
        return self.nodes * self.ranks_per_node

    @property
    def name(self) -> str:
        """The name of the point's timing job and result file, such as `ddp-2x4-batch16`."""
        return f"{self.engine}-{self.nodes}x{self.ranks_per_node}-batch{self.global_batch}"


@dataclass(frozen=True)
class ScalingStudy:
    """A benchmark of how training speed depends on the numbers of nodes and ranks, and the engine.

    Attributes:
        store: The store (prepared data set) to train on.
        out: The study's output folder.
        config: The training settings to time.
        shapes: The placements to time, as (nodes, ranks per node).
        engines: The distributed engines to time, such as "ddp" or "zero2".
        modes: The kinds of scaling to measure: "strong", "weak" or both.
        steps: The number of training steps that each measurement times.
        link_gbps: The link speed that projections to more ranks assume, in Gbit/s.
        repeats: How many times each placement is measured.
    """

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
        """Whether every placement has been timed, and the report is written for this very study."""
        has_all = (self.out / PAGE).exists() and all(map(self.is_measured, self.points()))
        return has_all and read_json(self.out / MARKER) == self._marker_content()

    def is_measured(self, point: ScalingPoint) -> bool:
        """Return whether a placement's timing is saved with at least the wanted number of repeats.

        A timing in stored format 1 has a single measurement and no list of repeats, and is
        accepted.
        """
        if not self.timings_path(point).exists():
            return False
        timings = read_json(self.timings_path(point)).get("repeated_step_seconds")
        return timings is None or len(timings) >= self.repeats

    def series(self, engine: Engine, mode: Mode) -> list[ScalingPoint]:
        """List the placements to time for one engine and scaling mode, from fewest ranks to most.

        Strong scaling keeps the global batch. Weak scaling keeps the batch per rank that the
        smallest placement has.
        """
        shapes = sorted(set(self.shapes), key=lambda shape: (shape[0] * shape[1], shape[0]))
        batch, fewest_ranks = self.config.train.global_batch, shapes[0][0] * shapes[0][1]
        return [
            ScalingPoint(
                engine,
                nodes,
                per_node,
                batch if mode == "strong" else batch * nodes * per_node // fewest_ranks,
            )
            for nodes, per_node in shapes
        ]

    def points(self) -> list[ScalingPoint]:
        """List every placement to time, over all engines and scaling modes, without duplicates."""
        points = (
            point
            for engine in self.engines
            for mode in self.modes
            for point in self.series(engine, mode)
        )
        return list(dict.fromkeys(points))

    def config_for(self, point: ScalingPoint) -> Config:
        """Return the study's training settings with one point's engine and global batch size."""
        return self.config.changed("train", engine=point.engine, global_batch=point.global_batch)

    def timings_path(self, point: ScalingPoint) -> Path:
        """Return the path of the JSON file that holds the timings of one placement."""
        return self.out / POINTS / f"{point.name}.json"

    def check(self) -> None:
        """Check that the output folder is unused, or holds a study of the same training settings.

        Placements and engines may be added to an existing study, but the timed work may not change.

        Raises:
            UserError: If the folder holds other work, or a study with different settings.
        """
        check_output_folder(self.out, MARKER, (TABLE, PLOT, PAGE, POINTS))
        if (self.out / MARKER).exists():
            refuse_differences(
                self.out, read_json(self.out / MARKER)["settings"], self._timed_settings()
            )

    def claim(self) -> None:
        """Write the study's `scale.json`, and delete the old table, report and MLflow receipt."""
        for name in (TABLE, PAGE, RESULT_RECEIPT):
            (self.out / name).unlink(missing_ok=True)
        write_json(self.out / MARKER, self._marker_content())

    def _timed_settings(self) -> dict[str, Any]:
        """Return the settings that define the timed work, which all measurements must share."""
        return timed_settings(self.config) | {
            "store": Store.open(self.store).fingerprint("train"),
            "--steps": self.steps,
        }

    def _marker_content(self) -> dict[str, Any]:
        """Return the content of `scale.json`, which describes the study."""
        return {
            "settings": self._timed_settings(),
            "experiment": self.config.tracking.experiment,
            "is_tracked": self.config.tracking.enabled,
            "points": len(self.points()),
            "series": [
                [engine, mode, *(point.name for point in self.series(engine, mode))]
                for engine in self.engines
                for mode in self.modes
            ],
            "link_gbps": self.link_gbps,
        }

    def rows(self, causes: Mapping[str, str]) -> Iterator[Row]:
        """Yield the rows of the study's results table: measured, failed and projected placements.

        Args:
            causes: The reason why a point has no measurement, by the point's name.

        Yields:
            One row per placement, engine and scaling mode. Its "source" is "measured", "failed" or
                "projection".
        """
        samples = Store.open(self.store).count_slices("train")
        steps = TrainingSchedule(self.config.train, samples).steps
        run_slices = steps * self.config.train.global_batch if steps else None
        for engine in self.engines:
            for mode in self.modes:
                rows = [self._read_row(point, causes) for point in self.series(engine, mode)]
                if measured := [row for row in rows if row["source"] == "measured"]:
                    rows += project_step_times(
                        measured, mode, self.link_gbps, measured[-1]["micro_batch"]
                    )
                for row in rows:
                    if row["source"] != "failed":
                        row = row | compute_rates(
                            row, measured[0], run_slices, self.config.train.minutes
                        )
                    yield row | {"mode": mode}

    def _read_row(self, point: ScalingPoint, causes: Mapping[str, str]) -> Row:
        """Read one placement's timings as a table row, or return a "failed" row if none exist."""
        placement = vars(point) | {"ranks": point.ranks}
        if not self.timings_path(point).exists():
            return placement | {"source": "failed", "cause": causes.get(point.name, "not run")}
        return read_json(self.timings_path(point)) | placement | {"source": "measured"}


def timed_settings(config: Config) -> dict[str, Any]:
    """Return the settings that a timing of training steps records, by dotted key."""
    train = config.train
    settings = settings_that_affect_results(config, "data", "method", "network", "train")
    if config.plugins.record.files:
        settings["plugins"] = config.plugins.record.digest
    return {key: value for key, value in settings.items() if key not in SELECTION_KEYS} | {
        "train.micro_batch": train.micro_batch,
        "train.activation_checkpointing": train.activation_checkpointing,
        "train.compile": train.compile,
    }


def compute_rates(
    row: Row, smallest: Row, run_slices: float | None, run_minutes: float | None
) -> Row:
    """Compute a placement's throughput, scaling efficiency and the cost of a full training run.

    A full run trains on the same number of slices at any batch size, unless its time limit ends it
    first. At least one of the two limits must be given.

    Args:
        row: The placement's measured or projected timings.
        smallest: The timings of the smallest measured placement, whose efficiency is 1.
        run_slices: The number of slices in a full run, or None if only time limits the run.
        run_minutes: The time limit of a full run in minutes, or None.

    Returns:
        The slices per second with their range over the repeats, the efficiency (speed per rank,
            relative to `smallest`), and a full run's hours and GPU-hours.
    """

    def speed(timing: Row) -> float:
        return float(timing["global_batch"] / timing["step_seconds"])

    limits_seconds = []
    if run_slices:
        limits_seconds.append(run_slices / speed(row))
    if run_minutes:
        limits_seconds.append(60 * run_minutes)
    hours = min(limits_seconds) / 3600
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


def largest_efficient_placement(series: list[Row]) -> Row | None:
    """Return the measured placement with the most ranks that keeps at least 80% efficiency.

    Among placements with equally many ranks, the fastest is chosen. The result is None if no
    placement qualifies.
    """
    good = (r for r in series if r["source"] == "measured" and r["efficiency"] >= GOOD_EFFICIENCY)
    return max(good, key=lambda row: (row["ranks"], row["slices_per_second"]), default=None)


def project_step_times(
    measured: list[Row], mode: Mode, link_gbps: float, micro_batch: int
) -> Iterator[Row]:
    """Extrapolate step times from the largest measured placement, doubling the ranks up to 64.

    Computing takes as long per slice as at the largest measured placement. Communication is
    modelled as a ring at the link's speed, with no latency and no overlap with computing, but is
    never faster than was measured. The projection stops where a rank would have no sample.

    Args:
        measured: The measured rows of one engine and scaling mode, from fewest ranks to most.
        mode: "weak" to grow the global batch with the ranks, or "strong" to keep it.
        link_gbps: The speed of the link between ranks, in Gbit/s.
        micro_batch: The number of samples that a rank processes at once.

    Yields:
        One table row per number of ranks, with "projection" as its "source".
    """
    largest = measured[-1]
    ranks = largest["ranks"]
    while ranks < PROJECTED_RANKS:
        ranks = min(2 * ranks, PROJECTED_RANKS)
        batch = (
            largest["global_batch"] * ranks // largest["ranks"]
            if mode == "weak"
            else largest["global_batch"]
        )
        if batch < ranks:
            return
        yield project_step_time(largest, ranks, batch, link_gbps, micro_batch)


def project_step_time(
    measured: Row, ranks: int, batch: int, link_gbps: float, micro_batch: int
) -> Row:
    """Extrapolate one measured row to another number of ranks and another global batch.

    `project_step_times` describes the assumptions and the arguments.
    """
    rank_batch = -(-batch // ranks)  # rounded up, as the busiest rank sets the pace
    relative_load = rank_batch / -(-measured["global_batch"] // measured["ranks"])
    engine = measured["engine"]
    micro_batches = -(-rank_batch // micro_batch)
    passes = _PASSES_PER_STEP[engine] + _PASSES_PER_MICRO_BATCH[engine] * micro_batches
    bits = passes * (ranks - 1) / ranks * 8 * measured["gradient_bytes"]
    least_communication = measured["communication_seconds"] if ranks > 1 else 0
    parts = {
        "data_seconds": measured["data_seconds"] * relative_load,
        "compute_seconds": measured["compute_seconds"] * relative_load,
        "communication_seconds": max(bits / (link_gbps * 1e9), least_communication),
    }
    unknown = dict.fromkeys(("nodes", "ranks_per_node", "peak_memory_mb", "repeated_step_seconds"))
    placement = {"source": "projection", "ranks": ranks, "global_batch": batch}
    return measured | parts | unknown | placement | {"step_seconds": sum(parts.values())}
