"""From a block of an HR image to one example for the any-spacing model."""

import math
from dataclasses import dataclass

import numpy as np

from srdbm_dist.config.method_specs.main_models import MARGIN
from srdbm_dist.imaging.acquisition import Protocol
from srdbm_dist.imaging.network_inputs import on_hr_pixels, with_noise_level
from srdbm_dist.imaging.regions import cut
from srdbm_dist.models.methods.batches import Example

_BORDER_PIXELS = 2  # LR pixels, beyond which the block's own edge hardly shows


@dataclass(frozen=True)
class AcquiredSlabs:
    """All have as many LR slices. Unknown voxels pad "hr" to the depth of the thickest."""

    side: int
    slices: int
    most_spacing: float

    def block_shape(self, protocol: Protocol, rng: np.random.Generator) -> list[int]:
        pixel, _, spacing = protocol.stated.ratio
        border = MARGIN + (pixel > 1) * math.ceil(_BORDER_PIXELS * pixel)
        depth = math.ceil((self.slices + 2 * MARGIN) * spacing) + int(rng.integers(2))
        return [self.side + 2 * border] * 2 + [depth]

    def example(
        self, protocol: Protocol, hr: np.ndarray, is_known: np.ndarray, rng: np.random.Generator
    ) -> Example:
        """`hr` is 0 in masked background, and about 1 in the brightest tissue."""
        geometry = protocol.geometry(hr.shape, self.slices + 2 * MARGIN)
        lr, geometry = on_hr_pixels(protocol.acquire(hr, geometry, rng), geometry)
        start = (len(hr) - self.side) // 2
        inner, around = (slice(start - more, start + self.side + more) for more in (0, MARGIN))
        core = (inner, inner, slice(MARGIN, MARGIN + self.slices))
        box, lr = geometry.covered(core), 2 * lr[around, around] - 1
        geometry = with_noise_level(lr, geometry.part(core, box).with_margin(MARGIN))
        missing = math.ceil(self.slices * self.most_spacing) - geometry.hr_shape[2]
        images = {"hr": 2 * cut(hr, box) - 1, "is_known": cut(is_known, box)}
        images = {
            name: np.pad(image, [(0, 0), (0, 0), (0, missing)]) for name, image in images.items()
        }
        images["lr"] = lr
        return Example(
            {name: np.ascontiguousarray(x)[None] for name, x in images.items()}, geometry
        )
