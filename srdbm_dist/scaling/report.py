"""A scaling study's table, plot and MLflow run."""

import csv
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from srdbm_dist.console import log
from srdbm_dist.files import file_digest, folder_label, read_json, write_bytes, write_csv
from srdbm_dist.reports.pictures import png_bytes
from srdbm_dist.scaling.study import MARKER, PLOT, TABLE, Row, Study
from srdbm_dist.tracking.background import best_effort
from srdbm_dist.tracking.receipts import RESULT_RECEIPT, write_receipt

PARTS = ("data_seconds", "compute_seconds", "communication_seconds")
MEASURES = ("slices_per_second", "efficiency", "step_seconds", *PARTS, "peak_memory_mb")
COLUMNS = (
    *("source", "engine", "mode", "nodes", "ranks_per_node", "ranks", "global_batch"),
    *(*MEASURES, "gradient_bytes", "device"),
)


def write_scaling_report(study: Study, tags: Mapping[str, str] | None = None) -> None:
    rows = list(study.rows())
    write_bytes(study.out / PLOT, png_bytes(_plot(rows, study.link_gbps)))
    write_csv(study.out / TABLE, COLUMNS, rows)
    for row in rows:
        if row["source"] == "measured":
            log.info(
                "%-5s %-6s %3d ranks: %7.1f slices/s, efficiency %3.0f%%",
                *(row[name] for name in ("engine", "mode", "ranks", "slices_per_second")),
                100 * row["efficiency"],
            )
    tracking = study.config.tracking
    if tracking.enabled:
        replay = f"srdbm sync {study.out}"
        best_effort(lambda: log_scaling(study.out, tags), tracking.patience_seconds, replay)


def log_scaling(out: Path, tags: Mapping[str, str] | None = None) -> None:
    """Each measure is a curve over ranks. Projections stay in the table, with their label."""
    from srdbm_dist.tracking.client import connect
    from srdbm_dist.tracking.results import log_result

    marker = read_json(out / MARKER)
    with (out / TABLE).open(encoding="utf-8") as file:
        metrics = [
            (f"{row['engine']}/{row['mode']}/{name}", float(row[name]), int(row["ranks"]))
            for row in csv.DictReader(file)
            if row["source"] == "measured"
            for name in MEASURES
        ]
    params = marker["settings"] | {"table_sha256": file_digest(out / TABLE)}
    log_result(
        connect(),
        marker["experiment"],
        folder_label(out),
        params,
        metrics,
        [out / TABLE, out / PLOT],
        tags,
    )
    write_receipt(out / RESULT_RECEIPT)


def _plot(rows: list[Row], link_gbps: float) -> Figure:
    figure = Figure(figsize=(13, 4.2), layout="constrained")
    speed, efficiency, split = figure.subplots(1, 3)
    series: dict[str, list[Row]] = {}
    for row in rows:
        series.setdefault(f"{row['engine']}, {row['mode']}", []).append(row)
    for axes, measure in ((speed, "slices_per_second"), (efficiency, "efficiency")):
        for number, (label, points) in enumerate(series.items()):
            count = sum(point["source"] == "measured" for point in points)
            x, y = ([point[name] for point in points] for name in ("ranks", measure))
            axes.plot(x[:count], y[:count], "o-", color=f"C{number}", label=label)
            axes.plot(x[count - 1 :], y[count - 1 :], ":", color=f"C{number}")
        ticks = sorted({row["ranks"] for row in rows})
        axes.set_xscale("log", base=2)
        axes.set_xticks(ticks, map(str, ticks))
        axes.set_xlabel("Ranks")
    speed.plot([], [], ":", color="grey", label=f"projection at {link_gbps:g} Gbit/s, not measured")
    speed.set(yscale="log", ylabel="Slices/s")
    speed.legend(fontsize=8, frameon=False)
    efficiency.set(ylabel="Efficiency", ylim=(0, None))
    _plot_split(split, [row for row in rows if row["source"] == "measured"])
    figure.suptitle(f"Training on {rows[0]['device']} a rank", fontsize=11)
    return figure


def _plot_split(axes: Axes, rows: list[Row]) -> None:
    left = np.zeros(len(rows))
    for part, colour in zip(PARTS, ("#e0a021", "#8fa6c0", "#b2182b"), strict=True):
        widths = [1000 * row[part] for row in rows]
        axes.barh(range(len(rows)), widths, left=left, color=colour, label=part.partition("_")[0])
        left += widths
    labels = [f"{r['engine']}, {r['mode']}, {r['nodes']}×{r['ranks_per_node']}" for r in rows]
    axes.set_yticks(range(len(rows)), labels, fontsize=8)
    axes.invert_yaxis()
    axes.set_xlabel("Milliseconds a step")
    axes.legend(fontsize=8, frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1))
