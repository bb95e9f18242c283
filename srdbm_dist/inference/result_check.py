"""Checking a result against its scan, by downsampling the result and comparing the two."""

import numpy as np

from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.inference import domain_warnings, input_warnings
from srdbm_dist.inference.consistency import (
    consistency_residual,
    foreground_rms,
    largest_local_error,
)
from srdbm_dist.models.card import ModelCard


def check_result(
    hr: np.ndarray, lr: Volume, scan: Volume, geometry: Geometry, card: ModelCard | None
) -> tuple[float, list[str]]:
    """Return a result's consistency error, and warnings if the result contradicts its input.

    Args:
        hr: The model's result.
        lr: The model's input, with the through-plane axis last.
        scan: The input's grid in the user's axis order, in which a warning gives a position.
        geometry: How the grid of `lr` lies on that of `hr`.
        card: The model's card. Only a trained model gets warnings, for the whole volume and for
            its worst place.
    """
    residual = consistency_residual(hr, lr.voxels, geometry)
    error = foreground_rms(residual, lr.voxels)
    if not card:
        return error, []
    warnings = domain_warnings.result_warnings(error, lr.voxels, card.domain)
    if card.method.clip:  # such a model is not meant to return the brightest values
        residual[lr.voxels > hr.max()] = 0
    local = largest_local_error(residual, geometry)
    if local.error > domain_warnings.MAX_LOCAL_ERROR:
        position = input_warnings.describe_position(local.voxel, lr, scan)
        warnings.append(
            f"disagrees with its result by {local.error:.0%} of the intensity window around "
            f"{position}. The result may have a false structure there, so compare the two."
        )
    return error, warnings
