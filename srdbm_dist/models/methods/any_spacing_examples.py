"""Making training examples for the any-spacing model by simulating scans of 3D HR patches."""

import math
from dataclasses import dataclass

import numpy as np

from srdbm_dist.config.method_specs.main_models import MARGIN
from srdbm_dist.imaging.acquisition import AcquisitionProtocol
from srdbm_dist.imaging.network_inputs import resample_in_plane, with_noise_level
from srdbm_dist.imaging.regions import crop_to_region
from srdbm_dist.models.methods.batches import Example

_BORDER_PIXELS = 2  # the patch's edge hardly affects LR pixels further inside than this


@dataclass(frozen=True)
class AnySpacingExampleBuilder:
    """A builder of equally sized any-spacing training examples from HR patches.

    All examples have the same number of LR slices, so the number of HR slices varies with the slice
    spacing. "hr" is padded to the depth at the largest spacing, and "is_known" is False in the
    padding.

    Attributes:
        side: The in-plane side of an example, in HR pixels.
        slices: The number of LR slices in an example, without the margin.
        max_spacing: The largest slice spacing, in HR voxels.
    """

    side: int
    slices: int
    max_spacing: float

    def sample_patch_shape(
        self, protocol: AcquisitionProtocol, rng: np.random.Generator
    ) -> list[int]:
        """Return the shape of the HR patch that is needed to simulate one example, in voxels.

        The shape includes a border around the example. At random, the depth has one extra slice,
        which varies how the LR slices line up with the HR slices.
        """
        pixel, _, spacing = protocol.stated.ratio
        border = MARGIN + (math.ceil(_BORDER_PIXELS * pixel) if pixel > 1 else 0)
        depth = math.ceil((self.slices + 2 * MARGIN) * spacing) + int(rng.integers(2))
        return [self.side + 2 * border] * 2 + [depth]

    def build_example(
        self,
        protocol: AcquisitionProtocol,
        hr: np.ndarray,
        is_known: np.ndarray,
        rng: np.random.Generator,
    ) -> Example:
        """Simulate the acquisition of an HR patch, and return the LR and HR pair as an example.

        Args:
            protocol: The acquisition to simulate.
            hr: The patch, with the shape from `sample_patch_shape`. It is 0 in masked background
                and about 1 in the brightest tissue.
            is_known: A mask of the same shape, True where `hr` is ground truth.
            rng: The source of the acquisition's noise.

        Returns:
            An example with "lr", "hr" and "is_known", each with a leading channel axis. The images
            are scaled to about [-1, 1].
        """
        geometry = protocol.geometry(hr.shape, self.slices + 2 * MARGIN)
        lr, geometry = resample_in_plane(protocol.acquire(hr, geometry, rng), geometry)
        start = (len(hr) - self.side) // 2
        inner, around = (
            slice(start - border, start + self.side + border) for border in (0, MARGIN)
        )
        core = (inner, inner, slice(MARGIN, MARGIN + self.slices))
        box, lr = geometry.covered(core), 2 * lr[around, around] - 1
        geometry = with_noise_level(lr, geometry.part(core, box).with_margin(MARGIN))
        depth_padding = math.ceil(self.slices * self.max_spacing) - geometry.hr_shape[2]
        images = {"hr": 2 * crop_to_region(hr, box) - 1, "is_known": crop_to_region(is_known, box)}
        images = {
            name: np.pad(image, [(0, 0), (0, 0), (0, depth_padding)])
            for name, image in images.items()
        }
        images["lr"] = lr
        return Example(
            {name: np.ascontiguousarray(x)[None] for name, x in images.items()}, geometry
        )
