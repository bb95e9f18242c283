"""Acquiring an image as a scanner might, under a protocol that is drawn at random."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self, get_args

import numpy as np

from srdbm_dist.config.sections import AcquisitionConfig, Kernel
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.resampling import apply_matrices

_UNKNOWN_THICKNESS = 0.15  # the share of scans whose header gives only the slices' spacing


def with_rician_noise(
    image: np.ndarray, sigma: float, is_masked: bool, rng: np.random.Generator
) -> np.ndarray:
    real, imaginary = np.float32(sigma) * rng.standard_normal((2, *image.shape), np.float32)
    noisy = np.hypot(image + real, imaginary)
    return noisy * (image > 1e-3 * image.max()) if is_masked else noisy


@dataclass(frozen=True)
class Protocol:
    """`stated` is what a header would say. It never tells the slice profile or the noise."""

    stated: Degradation
    thickness: float
    softness: float | None  # of a 2D slice's profile, from a rectangle at 0 to a Gaussian at 1
    noise: float  # as a share of the brightest tissue
    is_masked: bool = False  # afterwards, so that empty background has no noise

    @classmethod
    def draw(cls, config: AcquisitionConfig, rng: np.random.Generator) -> Self:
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
        said = spacing if rng.random() < _UNKNOWN_THICKNESS else thickness
        stated = Degradation((pixel, pixel, spacing), (pixel, pixel, said), "kspace")
        return cls(stated, thickness, min(1, 1.4 * rng.random()), noise)

    def geometry(self, shape: Sequence[int], slices: int | None = None) -> Geometry:
        """An LR grid about the image's centre. By default its slices cover the image."""
        ratio = self.stated.ratio
        counts = [math.ceil(side / times) for side, times in zip(shape, ratio, strict=True)]
        counts[2] = slices or counts[2]
        origin = (np.subtract(shape, 1) - np.subtract(counts, 1) * ratio) / 2
        return Geometry(self.stated, tuple(counts), tuple(shape), tuple(origin.tolist()))

    def acquire(
        self, image: np.ndarray, geometry: Geometry, rng: np.random.Generator
    ) -> np.ndarray:
        matrices = geometry.matrices()
        if self.softness is not None:
            # The image has a thickness of its own, and Gaussian widths add in squares.
            added = max(1, math.sqrt(self.thickness**2 - 1))
            box = self._profile(geometry, "box", self.thickness)
            matrices[2] = box + self.softness * (self._profile(geometry, "gaussian", added) - box)
        lr = apply_matrices(image, matrices)
        return with_rician_noise(lr, self.noise, self.is_masked, rng) if self.noise else lr

    def _profile(self, geometry: Geometry, kernel: Kernel, width: float) -> np.ndarray:
        by = Degradation(self.stated.ratio, (1, 1, width), kernel)
        return replace(geometry, degradation=by).matrix(2)
