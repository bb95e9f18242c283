"""The pictures of one scan for the report."""

import numpy as np

from srdbm_dist.reports.pictures import DIFFERENCE_RANGE, data_uri, difference, grey
from srdbm_dist.scans.regions import Region, bounding_box, grown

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
