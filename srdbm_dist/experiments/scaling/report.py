"""The outputs of a training scaling study: a table, a plot, an HTML report and an MLflow run."""

import csv
from collections.abc import Mapping
from pathlib import Path

from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.experiments.scaling.figures import PARTS, draw_scaling_figure
from srdbm_dist.experiments.scaling.study import (
    GOOD_EFFICIENCY,
    MARKER,
    PAGE,
    PLOT,
    TABLE,
    Row,
    ScalingStudy,
    largest_efficient_placement,
)
from srdbm_dist.reports.images import data_uri, png_bytes
from srdbm_dist.reports.pages import write_page
from srdbm_dist.tracking.background import send_or_warn
from srdbm_dist.tracking.receipts import RESULT_RECEIPT, write_receipt
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import file_digest, folder_label, read_json, write_bytes, write_csv

MEASURES = ("slices_per_second", "efficiency", "step_seconds", *PARTS, "peak_memory_mb")
COLUMNS = (
    *("source", "engine", "mode", "nodes", "ranks_per_node", "ranks", "global_batch"),
    *(*MEASURES, "gradient_bytes", "device", "slices_per_second_low", "slices_per_second_high"),
    *("run_hours", "gpu_hours", "cause"),
)


def write_scaling_report(
    study: ScalingStudy, causes: Mapping[str, str], tags: Mapping[str, str]
) -> None:
    """Write a scaling study's table, plot and HTML report, and send them to MLflow if enabled.

    The measured speeds and the largest efficient placement are also logged to the console.

    Args:
        study: The study, whose timing jobs have ended.
        causes: The reason why a placement has no measurement, by the name of its job.
        tags: Tags for the MLflow run.
    """
    rows: list[Row] = [dict.fromkeys(COLUMNS) | row for row in study.rows(causes)]
    series: dict[str, list[Row]] = {}
    for row in rows:
        series.setdefault(f"{row['engine']}, {row['mode']}", []).append(row)
    figure = draw_scaling_figure(series, study.link_gbps)
    advice = {
        label: largest_efficient_placement(series_rows) for label, series_rows in series.items()
    }
    write_bytes(study.out / PLOT, png_bytes(figure))
    write_csv(study.out / TABLE, COLUMNS, rows)
    write_page(
        study.out / PAGE,
        "scaling.html",
        name=folder_label(study.out),
        method=get_method_spec(study.config).label,
        study=study,
        series=series,
        advice=advice,
        good=GOOD_EFFICIENCY,
        picture=data_uri(figure, 100),
    )
    for row in rows:
        if row["source"] == "measured":
            log.info(
                "%-5s %-6s %3d ranks: %7.1f slices/s, efficiency %3.0f%%, %.3g GPU-hours per run",
                *(row[name] for name in ("engine", "mode", "ranks", "slices_per_second")),
                *(100 * row["efficiency"], row["gpu_hours"]),
            )
    for label, best in advice.items():
        if best:
            log.info(
                "%s: the largest placement that keeps %.0f%% efficiency is %d × %d.",
                *(label, 100 * GOOD_EFFICIENCY, best["nodes"], best["ranks_per_node"]),
            )
    tracking = study.config.tracking
    if tracking.enabled:
        sync_command = f"srdbm sync {study.out}"
        send_or_warn(lambda: log_scaling(study.out, tags), tracking.patience_seconds, sync_command)


def log_scaling(out: Path, tags: Mapping[str, str] | None = None) -> None:
    """Log the finished scaling study in the folder `out` to MLflow, with its table and report.

    Each measure becomes an MLflow metric whose step is the number of ranks. Projections are not
    logged as metrics. They stay in the table, where they are labelled as projections.
    """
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
        [out / name for name in (TABLE, PLOT, PAGE) if (out / name).exists()],
        tags,
    )
    write_receipt(out / RESULT_RECEIPT)
