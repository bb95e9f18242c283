"""Whether a scan is like those that a model was trained on, and which way round it fits best."""

import math

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import AcquisitionConfig, Plane
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.geometry import PLANE_AXES, Volume, acquired_plane, describe_spacing
from srdbm_dist.imaging.intensity import Window, is_masked
from srdbm_dist.imaging.network_inputs import noise_level
from srdbm_dist.inference.base import Model
from srdbm_dist.models.card import Domain

SPACING_TOLERANCE = 1.1
VOXEL_TOLERANCE = 1.5  # of an any-spacing model's output, which sees only ratios
NOISE_TOLERANCE = 1.5
LEAST_NOISE = 0.01  # of the window. Below it, the estimate is mostly anatomy
DISAGREEMENT_TOLERANCE = 3
_WRONG = "The result may be wrong."


def spacing_mismatch(spacing: np.ndarray, domain: Domain) -> float:
    """How many times the worst axis lies outside the trained range; 1 if it is inside."""
    too_small, too_large = domain.smallest_spacing / spacing, spacing / domain.largest_spacing
    return float(max(1, *too_small, *too_large))


def choose_plane(volume: Volume, model: Model, config: Config) -> Plane:
    if config.data.plane != "auto":
        return config.data.plane
    if model.card is None:
        return acquired_plane(volume)
    domain = model.card.domain
    spacings = {plane: volume.in_plane(plane).spacing for plane in (*domain.planes, *PLANE_AXES)}

    def unless_near_tie(misfit: dict[Plane, float]) -> Plane:
        return next(p for p, m in misfit.items() if m <= SPACING_TOLERANCE * min(misfit.values()))

    if domain.acquisition:
        return unless_near_tie({plane: 1 / spacing[2] for plane, spacing in spacings.items()})
    misfit = {plane: spacing_mismatch(spacing, domain) for plane, spacing in spacings.items()}
    if fitting := [plane for plane in spacings if misfit[plane] <= SPACING_TOLERANCE]:
        return fitting[0]
    if len(set(domain.factor)) == 1:
        return min(domain.planes, key=misfit.__getitem__)
    # The voxels' shape decides which axis needs enlarging, whatever their size.
    relative = {plane: spacing / domain.largest_spacing for plane, spacing in spacings.items()}
    return unless_near_tie({plane: each.max() / each.min() for plane, each in relative.items()})


def geometry_doubts(geometry: Geometry, domain: Domain) -> list[str]:
    spacing = geometry.lr_spacing
    if domain.acquisition:
        return _acquisition_doubts(geometry, domain, domain.acquisition)
    if spacing_mismatch(spacing, domain) <= SPACING_TOLERANCE:
        return []
    ends = dict.fromkeys(map(describe_spacing, (domain.smallest_spacing, domain.largest_spacing)))
    return [
        f"has a spacing of {describe_spacing(spacing)}, but the model was trained on inputs of "
        f"{' to '.join(ends)}. {_WRONG}"
    ]


def _acquisition_doubts(geometry: Geometry, domain: Domain, most: AcquisitionConfig) -> list[str]:
    doubts, ratio, voxel = [], np.array(geometry.degradation.ratio), np.array(geometry.spacing)
    if (ratio > SPACING_TOLERANCE * np.array([most.max_pixel] * 2 + [most.max_spacing])).any():
        doubts.append(
            f"has a spacing of {describe_spacing(geometry.lr_spacing)}, but the model was "
            f"trained to enlarge slices at most {most.max_spacing:g} times, and pixels "
            f"{most.max_pixel:g} times. {_WRONG} Try a larger --spacing."
        )
    finest, coarsest = domain.cubic_voxels
    shortest_fits = voxel.min() >= (domain.finest_side or finest) / VOXEL_TOLERANCE
    longest_fits = finest / VOXEL_TOLERANCE <= voxel.max() <= coarsest * VOXEL_TOLERANCE
    if not (shortest_fits and longest_fits):
        doubts.append(
            f"is wanted at a spacing of {describe_spacing(voxel)}, but the model was trained to "
            f"give about {coarsest:.3g} mm. {_WRONG}"
        )
    return doubts


def scan_noise(lr: np.ndarray) -> float:
    """As a share of the scan's window."""
    low, high = Window.of(lr)
    return noise_level(lr) / (high - low)


def scan_doubts(lr: Volume, geometry: Geometry, domain: Domain) -> list[str]:
    doubts = geometry_doubts(geometry, domain)
    noise = scan_noise(lr.voxels)
    if domain.noise is not None and noise > max(LEAST_NOISE, NOISE_TOLERANCE * domain.noise):
        doubts.append(
            f"has noise of about {noise:.1%} of its window, but the model was trained on at most "
            f"{domain.noise:.1%}. {_WRONG}"
        )
    if domain.is_masked not in (None, is_masked(lr.voxels)):
        ours, theirs = ("is not", "were") if domain.is_masked else ("is", "were not")
        doubts.append(f"{ours} masked, but the model's training scans {theirs}. {_WRONG}")
    return doubts


def result_doubts(disagreement: float, lr: np.ndarray, domain: Domain) -> list[str]:
    if not domain.disagreement:
        return []
    most = DISAGREEMENT_TOLERANCE * domain.disagreement
    # Its own figure is of scans without noise. What it removes of that is no fault.
    if disagreement > most and domain.acquisition:
        most = math.hypot(most, NOISE_TOLERANCE * min(scan_noise(lr), domain.noise or 0))
    if disagreement <= most:
        return []
    return [
        f"disagrees with its result by {disagreement:.2%}, and the model's validation scans by at "
        f"most {domain.disagreement:.2%}. It is unlike them. {_WRONG}"
    ]
