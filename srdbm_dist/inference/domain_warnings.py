"""Warning when a scan is unlike a model's training scans, and choosing the scan's slice plane.

The model card's domain records the spacing, noise, masking and consistency error of the scans that
the model was trained and validated on. Each warning is a sentence without its subject, and the
caller puts the scan's name in front.
"""

import math

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import AcquisitionConfig, Plane
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.geometry import PLANE_AXES, Volume, acquired_plane, describe_spacing
from srdbm_dist.imaging.intensity import is_masked
from srdbm_dist.imaging.network_inputs import estimate_noise_level
from srdbm_dist.imaging.normalisation import volume_window
from srdbm_dist.inference.base import Model
from srdbm_dist.models.card import TrainingDomain

# Each tolerance is the factor by which a scan may lie outside the range in the model card.
SPACING_TOLERANCE = 1.1
VOXEL_TOLERANCE = 1.5  # for the output voxels of an any-spacing model, which sees only ratios
NOISE_TOLERANCE = 1.5
CONSISTENCY_TOLERANCE = 3
# As a fraction of the intensity window. A lower noise estimate mostly measures fine anatomy.
MIN_NOISE = 0.01
# A local consistency error, as a fraction of the intensity window. On ordinary scans, the built-in
# model reaches about 0.14.
MAX_LOCAL_ERROR = 0.25
_MAY_BE_WRONG = "The result may be wrong."


def spacing_mismatch(spacing: np.ndarray, domain: TrainingDomain) -> float:
    """Return the factor by which a voxel spacing lies outside a model's training range.

    Args:
        spacing: The input's spacing in millimetres, with the through-plane axis last.
        domain: The description of the model's training scans.

    Returns:
        The factor for the worst axis, or 1 if every axis is within the range.
    """
    too_small, too_large = domain.smallest_spacing / spacing, spacing / domain.largest_spacing
    return float(max(1, *too_small, *too_large))


def choose_plane(
    volume: Volume, model: Model, config: Config, stated: Plane | None = None
) -> Plane:
    """Choose the anatomical plane (axial, coronal or sagittal) in which a model slices a scan.

    `data.plane` is used if it is set. Next comes `stated`, the plane that the scan's metadata
    gives, except for a model that enlarges all axes alike and so has no use for it.

    Otherwise the spacing decides. An interpolation takes the plane of any thick slices, and an
    any-spacing model takes the coarsest axis as the through-plane axis. Any other model takes a
    plane in which the scan's spacing fits the training scans, or else the nearest fit. Planes that
    the model was trained in are preferred.
    """
    if config.data.plane != "auto":
        return config.data.plane
    if stated and (model.card is None or model.acquisition or len(set(model.factor)) > 1):
        return stated
    if model.card is None:
        return acquired_plane(volume)
    domain = model.card.domain
    spacings = {plane: volume.in_plane(plane).spacing for plane in (*domain.planes, *PLANE_AXES)}

    def best_plane(misfit: dict[Plane, float]) -> Plane:
        """Return the first plane that fits nearly as well as the best; trained planes are first."""
        return next(p for p, m in misfit.items() if m <= SPACING_TOLERANCE * min(misfit.values()))

    if domain.acquisition:
        return best_plane({plane: 1 / spacing[2] for plane, spacing in spacings.items()})
    misfit = {plane: spacing_mismatch(spacing, domain) for plane, spacing in spacings.items()}
    if fitting := [plane for plane in spacings if misfit[plane] <= SPACING_TOLERANCE]:
        return fitting[0]
    if len(set(domain.factor)) == 1:
        return min(domain.planes, key=misfit.__getitem__)
    # The factor differs by axis, so match the voxels' proportions, whatever their size.
    relative = {plane: spacing / domain.largest_spacing for plane, spacing in spacings.items()}
    return best_plane({plane: ratios.max() / ratios.min() for plane, ratios in relative.items()})


def geometry_warnings(geometry: Geometry, domain: TrainingDomain) -> list[str]:
    """Return warnings if a prediction's voxel spacing is outside the model's training range."""
    spacing = geometry.lr_spacing
    if domain.acquisition:
        return _any_spacing_warnings(geometry, domain, domain.acquisition)
    if spacing_mismatch(spacing, domain) <= SPACING_TOLERANCE:
        return []
    ends = dict.fromkeys(map(describe_spacing, (domain.smallest_spacing, domain.largest_spacing)))
    return [
        f"has a spacing of {describe_spacing(spacing)}, but the model was trained on inputs of "
        f"{' to '.join(ends)}. {_MAY_BE_WRONG}"
    ]


def _any_spacing_warnings(
    geometry: Geometry, domain: TrainingDomain, limits: AcquisitionConfig
) -> list[str]:
    """Return warnings if the enlargement or output voxel size is new to an any-spacing model."""
    warnings, ratio, voxel = [], np.array(geometry.degradation.ratio), np.array(geometry.spacing)
    if (ratio > SPACING_TOLERANCE * np.array([limits.max_pixel] * 2 + [limits.max_spacing])).any():
        warnings.append(
            f"has a spacing of {describe_spacing(geometry.lr_spacing)}, but the model was "
            f"trained to enlarge slices at most {limits.max_spacing:g} times, and pixels "
            f"{limits.max_pixel:g} times. {_MAY_BE_WRONG} Try a larger --spacing."
        )
    finest, coarsest = domain.cubic_voxels
    finer = VOXEL_TOLERANCE * limits.max_enlargement  # enlarged anatomy imitates smaller voxels
    shortest_fits = voxel.min() >= (domain.finest_side or finest) / finer
    longest_fits = finest / finer <= voxel.max() <= coarsest * VOXEL_TOLERANCE
    if not (shortest_fits and longest_fits):
        warnings.append(
            f"is wanted at a spacing of {describe_spacing(voxel)}, but the model was trained to "
            f"give about {coarsest:.3g} mm. {_MAY_BE_WRONG}"
        )
    return warnings


def estimate_scan_noise(lr: np.ndarray) -> float:
    """Estimate the standard deviation of a scan's noise, as a fraction of its intensity window."""
    low, high = volume_window(lr)
    return estimate_noise_level(lr) / (high - low)


def scan_warnings(lr: Volume, geometry: Geometry, domain: TrainingDomain) -> list[str]:
    """Return warnings if a scan's spacing, noise or masking is unlike a model's training scans.

    Args:
        lr: The input volume, with the through-plane axis last.
        geometry: The LR and HR grids of the prediction.
        domain: The description of the model's training scans.
    """
    return geometry_warnings(geometry, domain) + appearance_warnings(lr.voxels, domain)


def appearance_warnings(lr: np.ndarray, domain: TrainingDomain) -> list[str]:
    """Return warnings if a volume's noise or masking is unlike a model's training scans."""
    warnings, noise = [], estimate_scan_noise(lr)
    if domain.noise is not None and noise > max(MIN_NOISE, NOISE_TOLERANCE * domain.noise):
        warnings.append(
            f"has noise of about {noise:.1%} of its intensity window, but the model was trained on "
            f"at most {domain.noise:.1%}. {_MAY_BE_WRONG}"
        )
    if domain.is_masked not in (None, is_masked(lr)):
        scan_verb, training_verb = ("is not", "were") if domain.is_masked else ("is", "were not")
        warnings.append(
            f"{scan_verb} masked, but the model's training scans {training_verb}. {_MAY_BE_WRONG}"
        )
    return warnings


def result_warnings(error: float, lr: np.ndarray, domain: TrainingDomain) -> list[str]:
    """Return a warning if a result matches its input far worse than the validation results did.

    Args:
        error: The result's consistency error: the RMS difference between the input and the result
            downsampled again, as a fraction of the intensity window.
        lr: The input volume.
        domain: The description of the model's training scans.

    Returns:
        One warning, or none if the error is acceptable or the model card records no such error.
    """
    if not domain.disagreement:
        return []
    limit = CONSISTENCY_TOLERANCE * domain.disagreement
    # An any-spacing model's validation error was measured on scans without added noise. Removing
    # a scan's noise raises the error but is not a fault, so the limit allows for that noise.
    if error > limit and domain.acquisition:
        limit = math.hypot(limit, NOISE_TOLERANCE * min(estimate_scan_noise(lr), domain.noise or 0))
    if error <= limit:
        return []
    return [
        f"disagrees with its result by {error:.2%}, but the model's validation scans "
        f"disagreed with their results by at most {domain.disagreement:.2%}. The scan is unlike "
        f"those scans. {_MAY_BE_WRONG}"
    ]
