"""The qualitative figure of a comparison: one slice under every method, with zooms and errors."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from scipy import ndimage

from srdbm_dist.evaluation.comparison.plots import PAGE_INCHES
from srdbm_dist.evaluation.comparison.results import EvaluationResult
from srdbm_dist.evaluation.example_slices import EXAMPLES, ExampleSlice, anatomy_box, read_example
from srdbm_dist.imaging.regions import Region
from srdbm_dist.metrics.image_quality import psnr, ssim
from srdbm_dist.reports.images import DIFFERENCE_RANGE

_MAX_COLUMNS = 7
_MAX_TILE_WIDTH, _GAP, _LINE_HEIGHT = 1.6, 0.03, 0.125  # inches
_ZOOM = 3.5  # the anatomy's longer side divided by the zoomed square's side
_ZOOM_FRAME_COLOUR = "#ffd400"


def choose_example(
    evaluations: Sequence[EvaluationResult], subject: str | None
) -> dict[str, Any] | None:
    """Choose the scan whose example slice the qualitative figure shows.

    Args:
        evaluations: The evaluations, with the reference first.
        subject: The subject to show. By default this is the reference's median patient by PSNR, so
            that the picture is not hand-picked.

    Returns:
        The scan's entry under "examples" in the reference's summary, or None if an evaluation has
        no example slices.
    """
    reference = evaluations[0]
    if subject is None:
        ranked = np.argsort(reference.scores["psnr"])
        subject = reference.subjects[ranked[len(ranked) // 2]]
    if not all((evaluation.folder / EXAMPLES).exists() for evaluation in evaluations):
        return None
    return next((e for e in reference.summary.get("examples", []) if e["subject"] == subject), None)


def _zoom_box(example: ExampleSlice, whole: Region, spacing: Sequence[float]) -> Region:
    """Return the square region of a slice in which the LR input lost the most detail.

    No method's output affects the choice.

    Args:
        example: The slice.
        whole: The region that the overview shows, within which the square lies.
        spacing: The pixel size along both axes, in mm.
    """
    extents = [part.stop - part.start for part in whole]
    side = max(n * mm for n, mm in zip(extents, spacing, strict=True)) / _ZOOM
    sizes = [int(np.clip(side / mm, 1, n)) for n, mm in zip(extents, spacing, strict=True)]
    interior = ndimage.binary_erosion(example.mask > 0, iterations=max(1, min(sizes) // 4))
    lost_detail = (np.abs(example.truth - example.input) * interior)[whole]
    sums = ndimage.uniform_filter(lost_detail, sizes, origin=[-(size // 2) for size in sizes])
    candidates = sums[: extents[0] - sizes[0] + 1, : extents[1] - sizes[1] + 1]
    corner = np.add(
        np.unravel_index(candidates.argmax(), candidates.shape), [part.start for part in whole]
    )
    return tuple(slice(start, start + size) for start, size in zip(corner, sizes, strict=True))


def _show_region(axes: Axes, image: np.ndarray, box: Region, *, is_error: bool = False) -> Any:
    """Draw a region of a slice, in grey or as a blue-to-red error map, and return the artist."""
    low, high = (-DIFFERENCE_RANGE, DIFFERENCE_RANGE) if is_error else (0, 1)
    axes.set(xticks=[], yticks=[])
    axes.spines[:].set(color="#cccccc", linewidth=0.4)
    return axes.imshow(
        image[box].T,
        cmap="RdBu_r" if is_error else "gray",
        vmin=low,
        vmax=high,
        origin="lower",
        extent=(box[0].start, box[0].stop, box[1].start, box[1].stop),
        aspect="auto",
        interpolation="none",
    )


def draw_qualitative_figure(
    evaluations: Sequence[EvaluationResult], example_record: dict[str, Any]
) -> Figure:
    """Draw one slice as the truth, the input and each method's result, with zooms and error maps.

    Args:
        evaluations: The evaluations, each of which has its examples.npz.
        example_record: The scan to show, from `choose_example`.
    """
    examples = [
        read_example(evaluation.folder, example_record["key"]) for evaluation in evaluations
    ]
    first, spacing = examples[0], example_record["spacing"]
    tiles = [("Ground truth", first.truth), ("Input", first.input)]
    tiles += [(e.label, example.output) for e, example in zip(evaluations, examples, strict=True)]
    whole = anatomy_box(first.mask > 0)
    zoom = _zoom_box(first, whole, spacing)

    # The images wrap into bands. Each band has a row of overviews, of zooms and of error maps.
    bands = math.ceil(len(tiles) / _MAX_COLUMNS)
    columns = math.ceil(len(tiles) / bands)
    pitch = min(_MAX_TILE_WIDTH, PAGE_INCHES / columns)
    width = pitch - _GAP
    across, up = ((part.stop - part.start) * mm for part, mm in zip(whole, spacing, strict=True))
    heights = [width * up / across, width, width * up / across]
    titles = [textwrap.fill(name, int(14 * width), break_on_hyphens=False) for name, _ in tiles]
    heading = _LINE_HEIGHT * (2.6 + max(title.count("\n") for title in titles))
    band_height = heading + sum(heights) + 3 * _GAP
    page = np.array([columns * pitch + _GAP, bands * band_height])
    figure = Figure(figsize=tuple(page))

    def add_axes(left: float, bottom: float, box_width: float, box_height: float) -> Axes:
        """Add axes at a position and size that are given in inches."""
        return figure.add_axes(
            tuple(np.divide([left, bottom, box_width, box_height], [*page, *page]))
        )

    def panel(number: int, row: int) -> Axes:
        """Add the axes for one image's overview (row 0), zoom (row 1) or error map (row 2)."""
        band, column = divmod(number, columns)
        top = page[1] - band * band_height - heading - sum(heights[:row]) - row * _GAP
        return add_axes(_GAP + column * pitch, top - heights[row], width, heights[row])

    for number, (title, (_, image)) in enumerate(zip(titles, tiles, strict=True)):
        overview, close_up = panel(number, 0), panel(number, 1)
        _show_region(overview, image, whole)
        _show_region(close_up, image, zoom)
        corner, (box_width, box_height) = (zoom[0].start, zoom[1].start), image[zoom].shape
        overview.add_patch(
            Rectangle(
                corner, box_width, box_height, fill=False, color=_ZOOM_FRAME_COLOUR, linewidth=0.6
            )
        )
        close_up.spines[:].set(color=_ZOOM_FRAME_COLOUR, linewidth=0.8)
        overview.set_title(title, fontsize=8, fontweight="bold", pad=11)
        if number:
            scores = f"{psnr(first.truth, image):.2f} dB / {ssim(first.truth, image):.3f}"
            overview.text(0.5, 1.025, scores, ha="center", size=7, transform=overview.transAxes)
            errors = _show_region(panel(number, 2), image - first.truth, whole, is_error=True)

    # The truth has no error map, which leaves room for the colour bar.
    legend_axes = panel(0, 2)
    legend_axes.set_axis_off()
    ends = [-DIFFERENCE_RANGE, 0, DIFFERENCE_RANGE]
    bar = figure.colorbar(
        errors, legend_axes.inset_axes((0.28, 0.1, 0.11, 0.8)), ticks=ends, extend="both"
    )
    bar.ax.tick_params(labelsize=7, length=2)
    bar.ax.set_ylabel("Result − truth", fontsize=7)
    bar.ax.yaxis.set_label_position("left")
    return figure
