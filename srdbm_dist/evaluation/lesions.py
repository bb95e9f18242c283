"""How much of a small sphere's contrast survives degradation and restoration."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from srdbm_dist.data.store.contents import ScanRecord
from srdbm_dist.evaluation.averages import Row, grouped

DIAMETERS_MM = (2, 3, 4, 6, 8, 12)
CONTRAST = 0.3  # of the HR window
SEPARATION_MM = 22
SPHERES_PER_KIND = 3
TRIES_PER_SPHERE = 200


@dataclass(frozen=True)
class Sphere:
    diameter: int
    kind: str
    change: float
    voxels: tuple[np.ndarray, ...]


def place_spheres(scan: ScanRecord, hr: np.ndarray, mask: np.ndarray) -> list[Sphere]:
    """At random, far apart, wholly in the foreground, and in tissue bright enough to darken.

    The places depend only on the scan, so every model meets the same spheres.
    """
    rng, spacing = np.random.default_rng(int(scan.voxel_digest[:12], 16)), np.array(scan.spacing)
    low, high = scan.hr_window
    change = CONTRAST * (high - low)
    foreground = np.argwhere(mask)
    kinds = [*itertools.product(DIAMETERS_MM[::-1], ("bright", "dark"))] * SPHERES_PER_KIND
    spheres: list[Sphere] = []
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
                        Sphere(diameter, kind, change if kind == "bright" else -change, voxels)
                    )
                    centres = np.vstack([centres, centre])
                    break
    return spheres


def painted(spheres: list[Sphere], shape: tuple[int, ...]) -> np.ndarray:
    """What the spheres add to a volume."""
    change = np.zeros(shape, np.float32)
    for sphere in spheres:
        change[sphere.voxels] = sphere.change
    return change


def score_spheres(
    spheres: list[Sphere], with_them: np.ndarray, without: np.ndarray
) -> Iterator[Row]:
    """The mean change within each sphere, as a share of the change that was put in."""
    rows = [
        {
            "group": (s.diameter, s.kind),
            "share": float(np.mean(with_them[s.voxels] - without[s.voxels]) / s.change),
        }
        for s in spheres
    ]
    for (diameter, kind), members in sorted(grouped(rows, "group").items()):
        recovered = fmean(row["share"] for row in members)
        yield {
            "diameter_mm": diameter,
            "kind": kind,
            "spheres": len(members),
            "recovered": recovered,
        }
