"""Example slices that an evaluation keeps of each scan, as arrays and as pictures for its report.

The arrays, of one slice per scan, are saved in examples.npz so that a comparison can show several
methods side by side without running the models again.
"""

import io
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple
from zipfile import BadZipFile

import numpy as np

from srdbm_dist.errors import UserError, brief
from srdbm_dist.imaging.regions import Region, bounding_box, grow_region
from srdbm_dist.reports.images import DIFFERENCE_RANGE, data_uri, render_difference, render_grey
from srdbm_dist.utils.files import atomic_write

EXAMPLES = "examples.npz"
MARGIN = 6  # pixels of background that a picture keeps around the anatomy


class ExampleSlice(NamedTuple):
    """One slice of a scan as ground truth, as input and as a model's output, with its mask.

    All four arrays are (H, W) on the HR grid. The images are on the metrics' [0, 1] scale.

    Attributes:
        truth: The HR slice.
        input: The LR scan, enlarged by nearest neighbour.
        output: The evaluated model's result.
        mask: Non-zero in the foreground.
    """

    truth: np.ndarray
    input: np.ndarray
    output: np.ndarray
    mask: np.ndarray


def example_slice_index(scored: list[int]) -> int:
    """Return the index of the slice to show as a scan's example: the middle one of those scored."""
    return scored[len(scored) // 2]


def serialise_example(example: ExampleSlice) -> bytes:
    """Serialise an example slice as a .npy file's bytes: a float16 array of shape (4, H, W)."""
    buffer = io.BytesIO()
    np.save(buffer, np.stack(example).astype(np.float16))
    return buffer.getvalue()


def join_examples(out: Path, parts: Iterable[Path]) -> None:
    """Combine the scans' .npy example files into examples.npz in `out`, keyed by file stem."""
    arrays = {path.stem: np.load(path) for path in parts}
    with atomic_write(out / EXAMPLES) as partial, partial.open("wb") as file:
        np.savez_compressed(file, **arrays)


def read_example(out: Path, key: str) -> ExampleSlice:
    """Read one scan's example slice from the examples.npz of an evaluation's folder.

    Raises:
        UserError: If the file is damaged, or has no scan with this key.
    """
    try:
        with np.load(out / EXAMPLES) as arrays:
            return ExampleSlice(*arrays[key].astype(np.float32))
    except (BadZipFile, zlib.error, ValueError, KeyError, EOFError) as error:
        raise UserError(
            f"{out / EXAMPLES} is damaged ({brief(error)}). Restore it, or delete it to compare "
            "without pictures."
        ) from None


def anatomy_box(mask: np.ndarray) -> Region:
    """Return the bounding box of a slice's foreground plus a margin, or all of a blank slice."""
    return grow_region(bounding_box(mask if mask.any() else ~mask), MARGIN, mask.shape)[0]


def render_slices(
    images: dict[str, np.ndarray], mask: np.ndarray, spacing: list[float]
) -> dict[str, dict[str, str]]:
    """Render slices, and their differences from the truth, as PNG data URIs cropped to the anatomy.

    Args:
        images: (H, W) slices on [0, 1] by name, one of which is "truth". An optional "interval"
            holds the half-width of the uncertainty interval, which is shown darker where it is
            wider.
        mask: The boolean (H, W) foreground.
        spacing: The pixel size along both axes, in mm.

    Returns:
        For each name, its "image" and its "difference". "interval" has no difference.
    """
    box = anatomy_box(mask)
    pictures = {
        name: {
            "image": data_uri(render_grey(image[box], spacing)),
            "difference": data_uri(render_difference((image - images["truth"])[box], spacing)),
        }
        for name, image in images.items()
        if name != "interval"
    }
    if "interval" in images:
        lightness = 1 - images["interval"][box] / (2 * DIFFERENCE_RANGE)
        pictures["interval"] = {"image": data_uri(render_grey(lightness, spacing))}
    return pictures
