"""One slice under every method, with a zoom and difference maps."""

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
from srdbm_dist.evaluation.comparison.results import Entrant
from srdbm_dist.evaluation.example_slices import EXAMPLES, Example, anatomy_box, read_example
from srdbm_dist.imaging.regions import Region
from srdbm_dist.metrics.image_quality import psnr, ssim
from srdbm_dist.reports.images import DIFFERENCE_RANGE

_MOST_COLUMNS = 7
_WIDEST_TILE, _GAP, _LINE = 1.6, 0.03, 0.125  # inches
_ZOOM = 3.5
_FRAME = "#ffd400"


def choose_example(entrants: Sequence[Entrant], subject: str | None) -> dict[str, Any] | None:
    """By default the reference's median patient, so that the picture is not hand-picked."""
    reference = entrants[0]
    if subject is None:
        ranked = np.argsort(reference.scores["psnr"])
        subject = reference.subjects[ranked[len(ranked) // 2]]
    if not all((entrant.folder / EXAMPLES).exists() for entrant in entrants):
        return None
    return next((e for e in reference.summary.get("examples", []) if e["subject"] == subject), None)


def _zoom_box(example: Example, whole: Region, spacing: Sequence[float]) -> Region:
    """A square on the most detail that the input lost. No method's output has a say in it."""
    extents = [part.stop - part.start for part in whole]
    side = max(n * mm for n, mm in zip(extents, spacing, strict=True)) / _ZOOM
    sizes = [int(np.clip(side / mm, 1, n)) for n, mm in zip(extents, spacing, strict=True)]
    interior = ndimage.binary_erosion(example.mask > 0, iterations=max(1, min(sizes) // 4))
    lost = (np.abs(example.truth - example.input) * interior)[whole]
    sums = ndimage.uniform_filter(lost, sizes, origin=[-(size // 2) for size in sizes])
    room = sums[: extents[0] - sizes[0] + 1, : extents[1] - sizes[1] + 1]
    corner = np.add(np.unravel_index(room.argmax(), room.shape), [part.start for part in whole])
    return tuple(slice(start, start + size) for start, size in zip(corner, sizes, strict=True))


def _show(axes: Axes, image: np.ndarray, box: Region, *, is_error: bool = False) -> Any:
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


def qualitative_figure(entrants: Sequence[Entrant], chosen: dict[str, Any]) -> Figure:
    examples = [read_example(entrant.folder, chosen["key"]) for entrant in entrants]
    first, spacing = examples[0], chosen["spacing"]
    tiles = [("Ground truth", first.truth), ("Input", first.input)]
    tiles += [(e.label, example.output) for e, example in zip(entrants, examples, strict=True)]
    whole = anatomy_box(first.mask > 0)
    zoom = _zoom_box(first, whole, spacing)

    bands = math.ceil(len(tiles) / _MOST_COLUMNS)
    columns = math.ceil(len(tiles) / bands)
    pitch = min(_WIDEST_TILE, PAGE_INCHES / columns)
    width = pitch - _GAP
    across, up = ((part.stop - part.start) * mm for part, mm in zip(whole, spacing, strict=True))
    heights = [width * up / across, width, width * up / across]
    titles = [textwrap.fill(name, int(14 * width), break_on_hyphens=False) for name, _ in tiles]
    heading = _LINE * (2.6 + max(title.count("\n") for title in titles))
    band_height = heading + sum(heights) + 3 * _GAP
    page = np.array([columns * pitch + _GAP, bands * band_height])
    figure = Figure(figsize=tuple(page))

    def place(left: float, bottom: float, wide: float, high: float) -> Axes:
        return figure.add_axes(tuple(np.divide([left, bottom, wide, high], [*page, *page])))

    def panel(number: int, row: int) -> Axes:
        band, column = divmod(number, columns)
        top = page[1] - band * band_height - heading - sum(heights[:row]) - row * _GAP
        return place(_GAP + column * pitch, top - heights[row], width, heights[row])

    for number, (title, (_, image)) in enumerate(zip(titles, tiles, strict=True)):
        overview, close = panel(number, 0), panel(number, 1)
        _show(overview, image, whole)
        _show(close, image, zoom)
        corner, (wide, high) = (zoom[0].start, zoom[1].start), image[zoom].shape
        overview.add_patch(Rectangle(corner, wide, high, fill=False, color=_FRAME, linewidth=0.6))
        close.spines[:].set(color=_FRAME, linewidth=0.8)
        overview.set_title(title, fontsize=8, fontweight="bold", pad=11)
        if number:
            scores = f"{psnr(first.truth, image):.2f} dB / {ssim(first.truth, image):.3f}"
            overview.text(0.5, 1.025, scores, ha="center", size=7, transform=overview.transAxes)
            errors = _show(panel(number, 2), image - first.truth, whole, is_error=True)

    key = panel(0, 2)  # the truth has no difference map, which leaves room for the scale
    key.set_axis_off()
    ends = [-DIFFERENCE_RANGE, 0, DIFFERENCE_RANGE]
    bar = figure.colorbar(errors, key.inset_axes((0.28, 0.1, 0.11, 0.8)), ticks=ends, extend="both")
    bar.ax.tick_params(labelsize=7, length=2)
    bar.ax.set_ylabel("Result − truth", fontsize=7)
    bar.ax.yaxis.set_label_position("left")
    return figure
