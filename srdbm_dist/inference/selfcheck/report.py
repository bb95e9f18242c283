"""The picture of one scan's check, and the table and HTML report of all scans."""

import os
from collections.abc import Sequence
from dataclasses import asdict, fields, replace
from pathlib import Path
from urllib.parse import quote

import numpy as np
from PIL import Image, ImageDraw

from srdbm_dist.imaging.regions import bounding_box
from srdbm_dist.imaging.slice_merging import SliceComparison, merge_pairs
from srdbm_dist.inference.selfcheck.results import SelfCheck, describe_limits, summarise
from srdbm_dist.reports.images import DIFFERENCE_RANGE, render_difference, render_grey
from srdbm_dist.reports.pages import write_page
from srdbm_dist.utils.files import write_csv

TABLE, PAGE, SCANS_FOLDER = "selfcheck.csv", "report.html", "scans"
_PANEL_PIXELS = 360  # the longest side of a panel
_CAPTION_PIXELS = 26


def render_comparison(comparison: SliceComparison, spacing: Sequence[float]) -> Image.Image:
    """Draw the merged, interpolated, restored and acquired slices side by side.

    The rows show the middle slice of the scored tissue, the errors in that slice, and a section
    across the slices. The scores play no part in choosing these views.

    Args:
        comparison: The slices.
        spacing: Their voxel size in mm.
    """
    window, box = comparison.window, bounding_box(comparison.is_scored)
    row, middle = ((part.start + part.stop) // 2 for part in box[1:])
    volumes = {
        "Merged": merge_pairs(comparison.acquired).repeat(2, axis=2),
        f"Cubic, {comparison.psnr(comparison.cubic):.2f} dB": comparison.cubic,
        f"Model, {comparison.psnr(comparison.restored):.2f} dB": comparison.restored,
        "Acquired": comparison.acquired,
    }
    truth = comparison.acquired[box[0], box[1], middle]
    extent = np.multiply((*truth.shape, comparison.acquired.shape[2]), spacing)
    width, height, depth = np.maximum(1, _PANEL_PIXELS * extent / extent.max()).astype(int).tolist()
    step = max(width + 4, _PANEL_PIXELS // 2)  # leaves room for the captions
    sheet = Image.new("RGB", (step * len(volumes), _CAPTION_PIXELS + 2 * height + depth))
    for column, (caption, volume) in enumerate(volumes.items()):
        image, section = volume[box[0], box[1], middle], volume[box[0], row]
        panels = [(render_grey(window.to_unit(image)), _CAPTION_PIXELS, height)]
        if volume is not comparison.acquired:
            error = render_difference((image - truth) / (window.high - window.low))
            panels.append((error, _CAPTION_PIXELS + height, height))
        panels.append((render_grey(window.to_unit(section)), sheet.height - depth, depth))
        left = column * step
        for panel, top, side in panels:
            sheet.paste(panel.resize((width, side), Image.Resampling.NEAREST), (left, top))
        ImageDraw.Draw(sheet).text((left + 6, 3), caption, fill="white", font_size=18)
    return sheet


def table_rows(results: Sequence[SelfCheck]) -> list[list[str]]:
    """Return the results as rows of text under a row of headings, for the console and the page."""
    rows = [["Scan", "Slices", "Cubic (dB)", "Model (dB)", "Gain (dB)", "Coverage"]]
    for result in results:
        if result.error:
            rows.append([result.scan, "failed", "", "", "", ""])
            continue
        slices = f"{result.plane}, {result.thickness:.3g} mm every {result.spacing:.3g} mm"
        scores = f"{result.cubic:.2f}", f"{result.psnr:.2f}", f"{result.gain:+.2f}"
        coverage = "none" if result.coverage is None else f"{result.coverage:.0%}"
        rows.append([result.scan, slices, *scores, coverage])
    return rows


def write_report(out: Path, model: str, results: Sequence[SelfCheck]) -> None:
    """Write the CSV table and the HTML page of the results into an output folder."""
    pictures = [quote(os.fsencode(f"{SCANS_FOLDER}/{result.scan}.png")) for result in results]
    results = list(map(_as_utf8, results))
    rows = (asdict(result) | {"warnings": " ".join(result.warnings)} for result in results)
    write_csv(out / TABLE, [column.name for column in fields(SelfCheck)], rows)
    headings, *cells = table_rows(results)
    write_page(
        out / PAGE,
        "selfcheck.html",
        model=model,
        summary=summarise(results),
        caveat=describe_limits(results),
        headings=headings,
        scans=list(zip(results, cells, pictures, strict=True)),
        difference_range=DIFFERENCE_RANGE,
    )


def _as_utf8(result: SelfCheck) -> SelfCheck:
    """Return a result in whose texts the bytes of a file name that is not UTF-8 are escaped."""

    def escape(text: str) -> str:
        return text.encode(errors="backslashreplace").decode()

    return replace(
        result,
        scan=escape(result.scan),
        path=escape(result.path),
        warnings=list(map(escape, result.warnings)),
        error=result.error and escape(result.error),
    )
