"""Rendering of MRI slices, difference maps and plots as PNG pictures for reports and previews.

Slices are shown with their second axis pointing up, which is anterior for an axial slice.
"""

import base64
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import scipy  # which loads its slow submodules only when they are used
from PIL import Image, ImageDraw, PngImagePlugin

from srdbm_dist.imaging.geometry import PLANE_AXES, Volume
from srdbm_dist.imaging.intensity import Window

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DIFFERENCE_RANGE = 0.25  # the error, as a fraction of the intensity window, that gets full colour
_MAX_PANEL_VOXELS = 320  # across one view of a before-and-after picture, at two pixels per voxel
_DIFFERENCE_COLOURS = np.array([(33, 102, 172), (255, 255, 255), (178, 24, 43)])


def render_grey(image: np.ndarray, spacing: Sequence[float] = (1, 1)) -> Image.Image:
    """Render a 2D slice on [0, 1] as a greyscale picture, stretched to match its pixel spacing."""
    return _to_upright_picture(255 * image.clip(0, 1), spacing)


def render_difference(error: np.ndarray, spacing: Sequence[float] = (1, 1)) -> Image.Image:
    """Render a slice's error as a colour picture: blue where too dark, and red where too bright.

    Args:
        error: The (H, W) result minus the truth, as a fraction of the intensity window. The colours
            saturate at ±`DIFFERENCE_RANGE`.
        spacing: The pixel size along both axes, which sets the picture's proportions.
    """
    stops = (-DIFFERENCE_RANGE, 0, DIFFERENCE_RANGE)
    channels = [np.interp(error, stops, channel) for channel in _DIFFERENCE_COLOURS.T]
    return _to_upright_picture(np.stack(channels, axis=-1), spacing)


def _to_upright_picture(pixels: np.ndarray, spacing: Sequence[float]) -> Image.Image:
    """Convert pixels on [0, 255] to a PIL image in true proportions, with the second axis up."""
    picture = Image.fromarray(np.rot90(pixels).round().astype(np.uint8))
    stretch = np.array(spacing[:2]) / min(spacing[:2])
    size = round(picture.width * stretch[0]), round(picture.height * stretch[1])
    return picture.resize(size, Image.Resampling.NEAREST)


def build_mosaic(rows: Sequence[Sequence[Image.Image]]) -> Image.Image:
    """Paste rows of pictures into one RGB picture, on a grid whose cells fit the largest."""
    width = max(tile.width for row in rows for tile in row)
    height = max(tile.height for row in rows for tile in row)
    sheet = Image.new("RGB", (width * max(map(len, rows)), height * len(rows)))
    for down, row in enumerate(rows):
        for across, tile in enumerate(row):
            sheet.paste(tile, (across * width, down * height))
    return sheet


def render_captioned_row(images: Mapping[str, np.ndarray], zoom: int = 2) -> Image.Image:
    """Render slices side by side in one greyscale strip, each with its caption in the corner.

    Args:
        images: 2D slices on [0, 1], by caption.
        zoom: How many times to enlarge each slice, by repeating its pixels.
    """
    tiles = [render_grey(np.kron(image, np.ones((zoom, zoom)))) for image in images.values()]
    for caption, tile in zip(images, tiles, strict=True):
        ImageDraw.Draw(tile).text((6, 4), caption, fill=255, font_size=18)
    return build_mosaic([tiles])


def png_bytes(picture: "Image.Image | Figure", dpi: int = 150) -> bytes:
    """Encode a Pillow image or a Matplotlib figure as PNG. `dpi` applies only to a figure."""
    buffer = io.BytesIO()
    if isinstance(picture, Image.Image):
        picture.save(buffer, "png")
    else:
        picture.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def commented_png_bytes(picture: Image.Image, comment: str) -> bytes:
    """Encode a Pillow image as PNG, with a line of text in its `Comment` field."""
    buffer, fields = io.BytesIO(), PngImagePlugin.PngInfo()
    fields.add_text("Comment", comment)
    picture.save(buffer, "png", pnginfo=fields)
    return buffer.getvalue()


def read_png_comment(path: Path) -> str | None:
    """Return a PNG file's `Comment` field, or None if it has none or cannot be read whole."""
    try:
        with Image.open(path, formats=["PNG"]) as picture:
            comment: str | None = picture.info.get("Comment")
            picture.verify()
    except Exception:  # Pillow reports damage with several unrelated exception types
        return None
    return comment


def data_uri(picture: "Image.Image | Figure", dpi: int = 150) -> str:
    """Encode a Pillow image or a Matplotlib figure as a PNG data URI, to embed in an HTML page."""
    return "data:image/png;base64," + base64.b64encode(png_bytes(picture, dpi)).decode()


def render_three_planes(before: Volume, after: Volume) -> Image.Image:
    """Render an input scan above its super-resolved result, in axial, coronal and sagittal views.

    The views pass near the middle of the anatomy. Both volumes are sampled at the same positions by
    nearest neighbour, so each shows its own voxels without smoothing.

    Args:
        before: The input volume, which also sets the brightness of both rows.
        after: The super-resolved volume, in the same intensity units and world coordinates.
    """
    after = after.in_plane("axial")
    brightest = np.percentile(before.voxels[before.voxels >= before.voxels.mean()], 99.7)
    window, rows = Window(min(0.0, float(before.voxels.min())), float(brightest)), []
    is_bright = after.voxels > after.voxels.mean()
    spans = [np.flatnonzero(is_bright.any(others)) for others in ((1, 2), (0, 2), (0, 1))]
    low, high = np.transpose([(span[0], span[-1]) if len(span) else (0, 0) for span in spans])
    # The sagittal view avoids the midline, which shows little but the gap between hemispheres.
    centre = np.round(low + (high - low) * [0.38, 0.5, 0.55])
    extent = 1.06 * ((high - low + 1) * after.spacing).max()
    count = min(_MAX_PANEL_VOXELS, round(extent / after.spacing.min()))
    offsets = (np.arange(2 * count) / (2 * count) - 0.5) * extent
    for name, volume in (("Input", before), ("Output", after)):
        mapping, images = np.linalg.inv(volume.affine) @ after.affine, {}
        for plane, directions in PLANE_AXES.items():
            across, up, normal = ("RAS".index(letter) for letter in directions)
            points = np.ones((4, len(offsets), len(offsets)))
            points[normal] = centre[normal]
            for axis, along in ((across, offsets[:, None]), (up, offsets)):
                points[axis] = (low[axis] + high[axis]) / 2 + along / after.spacing[axis]
            indices = np.tensordot(mapping[:3], points, 1)
            image = scipy.ndimage.map_coordinates(
                volume.voxels, indices, order=0, mode="grid-constant"
            )
            images[f"{name}, {plane}"] = window.to_unit(image)
        rows.append([render_captioned_row(images, zoom=1)])
    return build_mosaic(rows)
