"""The synthetic lesion test: how much of a small sphere's contrast a model recovers.

Bright and dark spheres are added to an HR scan, which is then degraded and restored.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from srdbm_dist.data.store.contents import ScanRecord
from srdbm_dist.evaluation.averages import Row, group_rows

DIAMETERS_MM = (2, 3, 4, 6, 8, 12)
CONTRAST = 0.3  # as a fraction of the HR intensity window
SEPARATION_MM = 22  # the least distance between centres
SPHERES_PER_KIND = 3  # for each diameter, bright and dark
TRIES_PER_SPHERE = 200


@dataclass(frozen=True)
class SyntheticLesion:
    """A synthetic lesion: a sphere of voxels that are made brighter or darker.

    Attributes:
        diameter: The diameter in mm.
        kind: "bright" or "dark".
        change: The intensity added to each voxel, in the scanner's units. Negative if dark.
        voxels: The voxels' indices in the HR volume, as one array per axis.
    """

    diameter: int
    kind: str
    change: float
    voxels: tuple[np.ndarray, ...]


def place_lesions(scan: ScanRecord, hr: np.ndarray, mask: np.ndarray) -> list[SyntheticLesion]:
    """Choose random positions in a scan for bright and dark synthetic lesions of each diameter.

    The spheres lie far apart, wholly in the foreground, and in tissue that is bright enough to
    darken. A sphere for which no such position is found is left out. The positions depend only on
    the scan, so every model is tested on the same spheres.

    Args:
        scan: The scan's record, which gives the seed, the spacing and the intensity window.
        hr: The HR volume, in the scanner's units.
        mask: The foreground, of the same shape.
    """
    rng, spacing = np.random.default_rng(int(scan.voxel_digest[:12], 16)), np.array(scan.spacing)
    low, high = scan.hr_window
    change = CONTRAST * (high - low)
    foreground = np.argwhere(mask)
    kinds = [*itertools.product(DIAMETERS_MM[::-1], ("bright", "dark"))] * SPHERES_PER_KIND
    spheres: list[SyntheticLesion] = []
    centres = np.empty((0, 3))
    for diameter, kind in kinds:
        reach = (diameter / 2 / spacing).astype(int)
        offsets = np.indices(2 * reach + 1).reshape(3, -1).T - reach
        offsets = offsets[np.linalg.norm(offsets * spacing, axis=1) <= diameter / 2]
        for centre in rng.choice(foreground, TRIES_PER_SPHERE):
            points = centre + offsets
            is_apart = (np.linalg.norm((centres - centre) * spacing, axis=1) >= SEPARATION_MM).all()
            if is_apart and points.min() >= 0 and (points < hr.shape).all():
                voxels = tuple(points.T)
                if mask[voxels].all() and hr[voxels].min() >= low + change:
                    spheres.append(
                        SyntheticLesion(
                            diameter, kind, change if kind == "bright" else -change, voxels
                        )
                    )
                    centres = np.vstack([centres, centre])
                    break
    return spheres


def draw_lesions(spheres: list[SyntheticLesion], shape: tuple[int, ...]) -> np.ndarray:
    """Return a volume that holds each sphere's intensity change, and is zero everywhere else."""
    change = np.zeros(shape, np.float32)
    for sphere in spheres:
        change[sphere.voxels] = sphere.change
    return change


def score_lesions(
    spheres: list[SyntheticLesion], with_spheres: np.ndarray, without_spheres: np.ndarray
) -> Iterator[Row]:
    """Measure the fraction of each synthetic lesion's contrast that survives in a restored volume.

    Args:
        spheres: The spheres that were added to the scan.
        with_spheres: The volume restored from the scan with the spheres.
        without_spheres: The volume restored from the unaltered scan.

    Yields:
        One row per diameter and kind, with the number of "spheres" and the fraction "recovered":
        the mean change within a sphere, divided by the change that was added.
    """
    rows = [
        {
            "group": (sphere.diameter, sphere.kind),
            "share": float(
                np.mean(with_spheres[sphere.voxels] - without_spheres[sphere.voxels])
                / sphere.change
            ),
        }
        for sphere in spheres
    ]
    for (diameter, kind), members in sorted(group_rows(rows, "group").items()):
        recovered = fmean(row["share"] for row in members)
        yield {
            "diameter_mm": diameter,
            "kind": kind,
            "spheres": len(members),
            "recovered": recovered,
        }
