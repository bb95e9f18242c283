"""The HTML report of one evaluation, with score tables, a per-patient plot and example pictures."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from srdbm_dist.config.method_specs import INTERPOLATIONS
from srdbm_dist.config.sections import DataConfig
from srdbm_dist.data.store.contents import ScanRecord
from srdbm_dist.evaluation import false_spots, regions
from srdbm_dist.evaluation.averages import Row
from srdbm_dist.evaluation.lesions import CONTRAST
from srdbm_dist.evaluation.request import MODEL, PARTS
from srdbm_dist.metrics.definitions import Metric
from srdbm_dist.metrics.recorded_metrics import metrics_of_summary
from srdbm_dist.reports.images import DIFFERENCE_RANGE, data_uri
from srdbm_dist.reports.pages import write_page
from srdbm_dist.reports.plot_style import without_axis_offsets
from srdbm_dist.utils.files import read_json


def write_evaluation_report(
    out: Path,
    summary: dict[str, Any],
    patients: dict[str, list[Row]],
    scans: list[ScanRecord],
) -> None:
    """Write an evaluation's report.html, with its scores, per-patient plot and example pictures.

    Args:
        out: The evaluation's folder. Its parts/ must still exist, as the pictures are read there.
        summary: The contents of summary.json.
        patients: The rows of per-patient means, by method.
        scans: The scans that were scored.
    """
    names = {method: INTERPOLATIONS[method].label for method in summary["baselines"]} | {
        MODEL: summary["method_label"]
    }
    metrics = metrics_of_summary(summary)
    compared = [metric for metric in metrics.values() if metric.is_compared]
    write_page(
        out / "report.html",
        "evaluation.html",
        summary=summary,
        data=DataConfig(**summary["data"]),
        names=names,
        metrics=metrics,
        spreads=summary["baselines"] | {MODEL: summary["metrics"]},
        patients=patients,
        plot=data_uri(draw_patient_scores(patients, names, compared)),
        examples=_choose_examples(out, patients[MODEL], scans),
        lesion_contrast=CONTRAST,
        spot_diameter_mm=false_spots.DIAMETER_MM,
        min_spot_contrast=false_spots.SEEN,
        max_true_contrast=false_spots.ABSENT,
        surroundings_mm=regions.SURROUNDINGS_MM,
        min_region_contrast=regions.MIN_CONTRAST,
        difference_range=DIFFERENCE_RANGE,
    )


def draw_patient_scores(
    patients: dict[str, list[Row]], names: dict[str, str], metrics: list[Metric]
) -> Figure:
    """Plot one panel per metric, in which a line joins each patient's scores under the methods.

    The methods run down the side, so that labels of any length stay apart.
    """
    figure = Figure(figsize=(1.2 + 2.5 * len(metrics), 2.4), layout="constrained")
    panels, rows = figure.subplots(1, len(metrics), sharey=True), range(len(names))
    for axes, metric in zip(panels, metrics, strict=True):
        scores = [[row[metric.name] for row in patients[method]] for method in names]
        values = metric.scale * np.array(scores, float)  # a missing score becomes NaN, a gap
        axes.plot(values, rows, "o-", color="#2166ac", alpha=0.55, markersize=3.5, linewidth=0.8)
        axes.set_title(metric.heading, fontsize=10, parse_math=False)
        axes.locator_params(axis="x", nbins=4)
        axes.grid(axis="y", color="#ececec", linewidth=0.6)
        axes.spines[["top", "right"]].set_visible(False)
    panels[0].set_yticks(rows, names.values())
    panels[0].set_ylim(len(names) - 0.6, -0.4)
    return without_axis_offsets(figure)


def _choose_examples(
    out: Path, patients: list[Row], scans: list[ScanRecord]
) -> Iterator[dict[str, Any]]:
    """Yield the pictures of the median, worst and best patients by PSNR.

    A fixed rule chooses the patients, so that the pictures are not hand-picked.
    """
    ranked = [row["subject"] for row in sorted(patients, key=lambda row: row["psnr"])]
    roles = {ranked[len(ranked) // 2]: "Median"}
    roles.setdefault(ranked[0], "Worst")
    roles.setdefault(ranked[-1], "Best")
    for subject, role in roles.items():
        scan = next(scan for scan in scans if scan.subject == subject)
        part = read_json(out / PARTS / f"{scan.key}.json")
        yield {"role": role, "scan": scan.id, "views": part["views"]}
