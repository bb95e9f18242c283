"""Slices and plots as images. Slices are shown with the second axis up: anterior, if axial."""

import base64
import io
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from PIL import Image, ImageDraw

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DIFFERENCE_RANGE = 0.25
_DIFFERENCE_COLOURS = np.array([(33, 102, 172), (255, 255, 255), (178, 24, 43)])


def grey(image: np.ndarray, spacing: Sequence[float] = (1, 1)) -> Image.Image:
    """`image` is on [0, 1]."""
    return _upright(255 * image.clip(0, 1), spacing)


def difference(error: np.ndarray, spacing: Sequence[float] = (1, 1)) -> Image.Image:
    """Blue where too dark and red where too bright, saturating at DIFFERENCE_RANGE."""
    stops = (-DIFFERENCE_RANGE, 0, DIFFERENCE_RANGE)
    channels = [np.interp(error, stops, channel) for channel in _DIFFERENCE_COLOURS.T]
    return _upright(np.stack(channels, axis=-1), spacing)


def _upright(pixels: np.ndarray, spacing: Sequence[float]) -> Image.Image:
    picture = Image.fromarray(np.rot90(pixels).round().astype(np.uint8))
    stretch = np.array(spacing[:2]) / min(spacing[:2])
    size = round(picture.width * stretch[0]), round(picture.height * stretch[1])
    return picture.resize(size, Image.Resampling.NEAREST)


def mosaic(rows: Sequence[Sequence[Image.Image]]) -> Image.Image:
    width = max(tile.width for row in rows for tile in row)
    height = max(tile.height for row in rows for tile in row)
    sheet = Image.new("RGB", (width * max(map(len, rows)), height * len(rows)))
    for down, row in enumerate(rows):
        for across, tile in enumerate(row):
            sheet.paste(tile, (across * width, down * height))
    return sheet


def captioned_row(images: Mapping[str, np.ndarray], zoom: int = 2) -> Image.Image:
    """Slices on [0, 1] side by side."""
    tiles = [grey(np.kron(image, np.ones((zoom, zoom)))) for image in images.values()]
    for caption, tile in zip(images, tiles, strict=True):
        ImageDraw.Draw(tile).text((6, 4), caption, fill=255, font_size=18)
    return mosaic([tiles])


def png_bytes(picture: "Image.Image | Figure", dpi: int = 150) -> bytes:
    buffer = io.BytesIO()
    if isinstance(picture, Image.Image):
        picture.save(buffer, "png")
    else:
        picture.savefig(buffer, format="png", dpi=dpi)
    return buffer.getvalue()


def data_uri(picture: "Image.Image | Figure", dpi: int = 150) -> str:
    return "data:image/png;base64," + base64.b64encode(png_bytes(picture, dpi)).decode()
