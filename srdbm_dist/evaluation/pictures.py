"""The pictures of one scan for the report."""

import numpy as np

from srdbm_dist.reports.pictures import DIFFERENCE_RANGE, data_uri, difference, grey

MARGIN = 6

Box = tuple[slice, ...]


def anatomy_box(mask: np.ndarray) -> Box:
    inside = np.argwhere(mask if mask.any() else ~mask)
    return tuple(
        slice(max(0, low - MARGIN), min(side, high + 1 + MARGIN))
        for low, high, side in zip(inside.min(axis=0), inside.max(axis=0), mask.shape, strict=True)
    )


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
