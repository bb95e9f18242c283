"""Whether a scan is like those that a model was trained on."""

import numpy as np

from srdbm_dist.config.schema import Plane
from srdbm_dist.scans.geometry import PLANE_AXES, Volume, describe_spacing
from srdbm_dist.store.model import Domain

SPACING_TOLERANCE = 1.1


def spacing_mismatch(spacing: np.ndarray, domain: Domain) -> float:
    """How many times the worst axis lies outside the trained range; 1 if it is inside."""
    too_small, too_large = domain.smallest_spacing / spacing, spacing / domain.largest_spacing
    return float(max(1, *too_small, *too_large))


def best_plane(volume: Volume, domain: Domain) -> Plane:
    """A plane that the model was trained in, unless the spacing fits only in another."""
    for plane in (*domain.planes, *PLANE_AXES):
        if spacing_mismatch(volume.in_plane(plane).spacing, domain) <= SPACING_TOLERANCE:
            return plane
    return min(
        domain.planes, key=lambda plane: spacing_mismatch(volume.in_plane(plane).spacing, domain)
    )


def spacing_warning(spacing: np.ndarray, domain: Domain) -> str | None:
    if spacing_mismatch(spacing, domain) <= SPACING_TOLERANCE:
        return None
    ends = dict.fromkeys(map(describe_spacing, (domain.smallest_spacing, domain.largest_spacing)))
    return (
        f"has a spacing of {describe_spacing(spacing)}, but the model was trained on inputs of "
        f"{' to '.join(ends)}. The result may be wrong."
    )
