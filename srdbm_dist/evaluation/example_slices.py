"""One slice of each scan, kept with an evaluation so that comparisons can show it.

The pictures of one scan for the report.
"""

import io
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np

from srdbm_dist.errors import UserError, brief
from srdbm_dist.imaging.regions import Region, bounding_box, grown
from srdbm_dist.reports.images import DIFFERENCE_RANGE, data_uri, difference, grey
from srdbm_dist.utils.files import published

EXAMPLES = "examples.npz"


class Example(NamedTuple):
    """The images are on the metrics' [0, 1] scale."""

    truth: np.ndarray
    input: np.ndarray
    output: np.ndarray
    mask: np.ndarray


def example_slice(scored: list[int]) -> int:
    return scored[len(scored) // 2]


def packed(example: Example) -> bytes:
    buffer = io.BytesIO()
    np.save(buffer, np.stack(example).astype(np.float16))
    return buffer.getvalue()


def join_examples(out: Path, parts: Iterable[Path]) -> None:
    arrays = {path.stem: np.load(path) for path in parts}
    with published(out / EXAMPLES) as partial, partial.open("wb") as file:
        np.savez_compressed(file, **arrays)


def read_example(out: Path, key: str) -> Example:
    try:
        with np.load(out / EXAMPLES) as arrays:
            return Example(*arrays[key].astype(np.float32))
    except (BadZipFile, zlib.error, ValueError, KeyError, EOFError) as error:
        raise UserError(
            f"{out / EXAMPLES} is damaged ({brief(error)}). Restore it, or delete it to compare "
            "without pictures."
        ) from None


MARGIN = 6


def anatomy_box(mask: np.ndarray) -> Region:
    return grown(bounding_box(mask if mask.any() else ~mask), MARGIN, mask.shape)[0]


def picture_set(
    images: dict[str, np.ndarray], mask: np.ndarray, spacing: list[float]
) -> dict[str, dict[str, str]]:
    """Each image and its difference from "truth", cut to the anatomy. "interval" has none."""
    box = anatomy_box(mask)
    pictures = {
        name: {
            "image": data_uri(grey(image[box], spacing)),
            "difference": data_uri(difference((image - images["truth"])[box], spacing)),
        }
        for name, image in images.items()
        if name != "interval"
    }
    if "interval" in images:
        lightness = 1 - images["interval"][box] / (2 * DIFFERENCE_RANGE)
        pictures["interval"] = {"image": data_uri(grey(lightness, spacing))}
    return pictures
