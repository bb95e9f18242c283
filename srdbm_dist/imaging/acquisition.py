"""Simulating a low-resolution MRI acquisition with a random slice spacing, profile and noise.

The any-spacing model learns from high-resolution (HR) images and the low-resolution (LR) images
that are simulated from them here. All lengths are in HR voxels.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self, get_args

import numpy as np

from srdbm_dist.config.sections import AcquisitionConfig, Kernel
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.resampling import apply_matrices

# The share of simulated scans whose header gives only the slice spacing, and no thickness.
_UNKNOWN_THICKNESS_SHARE = 0.15
MIN_UNMASKED = 1e-3  # of the maximum. In a masked scan, darker voxels get no noise.


def add_rician_noise(
    image: np.ndarray, sigma: float, is_masked: bool, rng: np.random.Generator
) -> np.ndarray:
    """Return a copy of a magnitude image with Rician noise added, as an MRI scanner produces it.

    Args:
        image: The image, of any shape.
        sigma: The standard deviation of the Gaussian noise in the real and imaginary channels, in
            the image's units.
        is_masked: Whether to keep the background (up to 0.1% of the maximum) at zero.
        rng: The source of the noise.
    """
    real, imaginary = np.float32(sigma) * rng.standard_normal((2, *image.shape), np.float32)
    noisy = np.hypot(image + real, imaginary)
    return noisy * (image > MIN_UNMASKED * image.max()) if is_masked else noisy


class Interleaving(NamedTuple):
    """How a scan's odd slices differ from its even slices, which were acquired at another time.

    Attributes:
        gain: The difference in brightness, as a fraction.
        shift: The head's movement along each axis, in HR voxels.
    """

    gain: float = 0
    shift: tuple[float, ...] = (0, 0, 0)


@dataclass(frozen=True)
class AcquisitionProtocol:
    """The settings of one simulated MRI acquisition: voxel size, slice profile and noise level.

    Attributes:
        stated: The degradation as a scan's header would report it. A header never gives the slice
            profile or the noise, and may give the slice spacing in place of the thickness.
        thickness: The true slice thickness, in HR voxels.
        softness: The shape of a 2D sequence's slice profile, from a rectangle at 0 to a Gaussian
            at 1. None for a 3D sequence.
        noise: The noise's standard deviation, as a share of the brightest tissue.
        is_masked: Whether the scan is masked after acquisition, leaving no background noise.
        interleaving: The differences between odd and even slices. Only training simulates them.
    """

    stated: Degradation
    thickness: float
    softness: float | None
    noise: float
    is_masked: bool = False
    interleaving: Interleaving = field(default_factory=Interleaving)

    @classmethod
    def draw(cls, config: AcquisitionConfig, rng: np.random.Generator) -> Self:
        """Sample a random 2D multi-slice or 3D MRI protocol within the configured limits."""
        if usual := config.usual_spacing:
            spacing = max(1, rng.triangular(0, min(usual, config.max_spacing), config.max_spacing))
        else:
            spacing = rng.uniform(1, config.max_spacing)
        noise = config.max_noise * rng.random() ** 2 * (rng.random() < 0.65)
        if rng.random() < config.volume_share:
            is_cubic = spacing <= config.max_pixel and rng.random() < 0.7
            pixel = spacing if is_cubic else rng.uniform(1, min(spacing, config.max_pixel))
            kernel: Kernel = get_args(Kernel)[rng.integers(len(get_args(Kernel)))]
            ratio = (pixel, pixel, spacing)
            return cls(Degradation(ratio, ratio, kernel), spacing, None, noise)
        thickness = max(1, spacing / (1 + config.max_gap * rng.random() * (rng.random() < 0.6)))
        pixel = rng.uniform(1, min(2, spacing, config.max_pixel)) if rng.random() < 0.15 else 1
        reported_thickness = spacing if rng.random() < _UNKNOWN_THICKNESS_SHARE else thickness
        nominal = Degradation((pixel, pixel, spacing), (pixel, pixel, reported_thickness), "kspace")
        protocol = cls(nominal, thickness, min(1, 1.4 * rng.random()), noise)
        if not (config.on_device and rng.random() < config.interleave_share):
            return protocol
        shift = rng.normal(0, 0.4, 3) * (rng.random() < 0.5)
        return replace(protocol, interleaving=Interleaving(rng.normal(0, 0.02), tuple(shift)))

    def geometry(self, shape: Sequence[int], slices: int | None = None) -> Geometry:
        """Return the geometry of this protocol's LR grid, centred on an HR image.

        Args:
            shape: The HR image's shape, with the through-plane axis last.
            slices: The number of LR slices. By default there are enough to cover the image.
        """
        ratio = self.stated.ratio
        counts = [math.ceil(side / times) for side, times in zip(shape, ratio, strict=True)]
        counts[2] = slices or counts[2]
        origin = (np.subtract(shape, 1) - np.subtract(counts, 1) * ratio) / 2
        return Geometry(self.stated, tuple(counts), tuple(shape), tuple(origin.tolist()))

    def acquire(
        self, image: np.ndarray, geometry: Geometry, rng: np.random.Generator
    ) -> np.ndarray:
        """Simulate the LR scan of an HR image, applying the slice profile and adding Rician noise.

        Args:
            image: The HR image, of shape `geometry.hr_shape`, about 1 in the brightest tissue.
            geometry: The HR and LR grids, as `AcquisitionProtocol.geometry` returns them.
            rng: The source of the noise.

        Returns:
            The LR image, of shape `geometry.lr_shape`.
        """
        lr = apply_matrices(image, self.matrices(geometry))
        return add_rician_noise(lr, self.noise, self.is_masked, rng) if self.noise else lr

    def matrices(self, geometry: Geometry) -> list[np.ndarray]:
        """Return the matrix of each axis that takes an HR image to its noise-free LR scan."""
        rows = geometry.matrix(0)
        x, y, _ = zip(
            geometry.lr_shape,
            geometry.hr_shape,
            geometry.origin,
            *geometry.degradation[:2],
            strict=True,
        )
        in_plane = [rows, rows if x == y else geometry.matrix(1)]  # a training patch is square
        if self.softness is None:
            return [*in_plane, geometry.matrix(2)]
        # The HR slices are already one voxel thick, and Gaussian widths add in quadrature.
        gaussian = self._profile(geometry, "gaussian", max(1, math.sqrt(self.thickness**2 - 1)))
        box = self._profile(geometry, "box", self.thickness)
        return [*in_plane, box + self.softness * (gaussian - box)]

    def _profile(self, geometry: Geometry, kernel: Kernel, width: float) -> np.ndarray:
        """Return the matrix of how much each HR slice (column) adds to each LR slice (row).

        `kernel` is the type of slice profile, such as box, and `width` its width in HR slices.
        """
        degradation = Degradation(self.stated.ratio, (1, 1, width), kernel)
        return replace(geometry, degradation=degradation).matrix(2)
