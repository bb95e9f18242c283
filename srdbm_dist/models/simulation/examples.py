"""Making training examples for the any-spacing model by simulating scans of 3D HR patches."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from srdbm_dist.config.method_specs.main_models import MARGIN
from srdbm_dist.imaging.acquisition import MIN_UNMASKED, AcquisitionProtocol
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.network_inputs import FILTERED_NOISE_MEDIAN, plan_in_plane_resampling
from srdbm_dist.imaging.resampling import cubic_weights
from srdbm_dist.models.methods.batches import Example
from srdbm_dist.models.simulation.augmentation import MIN_TISSUE, augment
from srdbm_dist.models.simulation.fields import (
    NOISE_STARTS,
    along_slices,
    apply_matrices,
    find_rows,
    white_noise,
)

BORDER_PIXELS = 2  # the patch's edge hardly affects LR pixels further inside than this
_AXES = "xyz"


@dataclass(frozen=True)
class AnySpacingExampleBuilder:
    """A builder of equally sized any-spacing training examples from patches of an HR scan.

    All examples have the same number of LR slices, so the number of HR slices varies with the slice
    spacing. The batch is therefore padded to its size at the largest spacing. In the finished
    batch, "is_known" is False in the padding of "hr".

    Attributes:
        side: The in-plane side of an example, in HR pixels.
        slices: The number of LR slices in an example, without the margin.
        max_spacing: The largest slice spacing, in HR voxels.
        max_shrink: The largest factor by which the anatomy is made smaller.
        clip: Whether to clip the images to [-1, 1].
    """

    side: int
    slices: int
    max_spacing: float
    max_shrink: float = 1
    clip: bool = False

    def sample_patch_shape(
        self, protocol: AcquisitionProtocol, rng: np.random.Generator
    ) -> list[int]:
        """Return the shape of the HR patch that is needed to simulate one example, in voxels.

        The shape includes the margin around the example. At random, the depth has one extra slice,
        which varies how the LR slices line up with the HR slices.
        """
        return self._patch_shape(protocol.stated.ratio[2], int(rng.integers(2)))

    def _patch_shape(self, spacing: float, extra: int) -> list[int]:
        """Return the shape of the HR patch for a slice spacing, with `extra` more slices."""
        depth = math.ceil((self.slices + 2 * MARGIN) * spacing) + extra
        return [self.side + 2 * MARGIN] * 2 + [depth]

    def build_example(
        self,
        protocol: AcquisitionProtocol,
        shape: Sequence[int],
        source: np.ndarray,
        is_known: Sequence[np.ndarray],
        rng: np.random.Generator,
        shrink: float = 1,
    ) -> Example:
        """Prepare the simulated acquisition of an HR patch, which `Batch.to` then carries out.

        Args:
            protocol: The acquisition to simulate.
            shape: The HR patch's shape, from `sample_patch_shape`.
            source: The voxels from which the patch is resampled, of the shape `source_shape`. They
                are -1 in masked background, and about 1 in the brightest tissue.
            is_known: For each axis of `source`, a mask of the indices that are ground truth.
            rng: The source of the acquisition's noise.
            shrink: The factor by which the anatomy is made smaller. Below 1, it is enlarged.

        Returns:
            The example. If the arrays of `draw_augmentation` are added to it, the patch is
            augmented too. The finished batch has "lr", "hr" and "is_known", and in "noise" the
            estimate of each sample's noise level.
        """
        padded = self._patch_shape(self.max_spacing, 1)
        padded_source = source_shape(padded, self.max_shrink)
        acquired = protocol.geometry(shape, self.slices + 2 * MARGIN)
        upsampling, geometry = plan_in_plane_resampling(acquired)
        inner = slice(MARGIN, MARGIN + self.side)
        core = (inner, inner, slice(MARGIN, MARGIN + self.slices))
        box = geometry.covered(core)

        arrays = {"source": source, "is_zoomed": np.array(shrink != 1)}
        nearest = []
        for axis, name in enumerate(_AXES):
            # The padding repeats the last slice, so that it does not look like the anatomy's end.
            positions = np.arange(padded[axis]).clip(max=shape[axis] - 1) * shrink
            nearest.append(positions.round().astype(np.int64))
            arrays[f"nearest_{name}"] = nearest[-1]
            arrays[f"zoom_{name}"] = np.zeros((padded[axis], padded_source[axis]), np.float32)
            if shrink != 1:
                weights = cubic_weights(positions[: shape[axis]], source.shape[axis])
                rows = weights.take(range(padded[axis]), axis=0, mode="clip")
                arrays[f"zoom_{name}"][:, : source.shape[axis]] = rows
        arrays |= self._acquisition_arrays(protocol, acquired, upsampling, padded, rng)

        depth = math.ceil(self.slices * self.max_spacing)
        known = [mask[at[part]] for mask, at, part in zip(is_known, nearest, box, strict=True)]
        if (pixel := protocol.stated.ratio[0]) > 1:
            border = min(math.ceil(BORDER_PIXELS * pixel), self.side // 4)
            for mask in known[:2]:
                mask[:border] = mask[self.side - border :] = False
        arrays |= {"known_x": known[0], "known_y": known[1], "known_z": _pad(known[2], [depth])}
        arrays["hr_slices"] = (box[2].start + np.arange(depth)).clip(max=box[2].stop - 1)
        return Example(arrays, geometry.part(core, box).with_margin(MARGIN), self._finish)

    def _acquisition_arrays(
        self,
        protocol: AcquisitionProtocol,
        geometry: Geometry,
        upsampling: Sequence[np.ndarray | None],
        padded: Sequence[int],
        rng: np.random.Generator,
    ) -> dict[str, np.ndarray]:
        """Return the matrices and numbers with which `_acquire` simulates one scan."""
        side, (*in_plane, profile) = padded[0], protocol.matrices(geometry)
        odd_slices = protocol.interleaving
        # Along both in-plane axes, one matrix for the even slices and one for the odd.
        downsampling = np.zeros((2, 2, side, side), np.float32)
        for both, matrix, shift in zip(downsampling, in_plane, odd_slices.shift, strict=False):
            both[:, : len(matrix)] = (
                [matrix @ _shift_matrix(side, s * shift) for s in (-0.5, 0.5)] if shift else matrix
            )
        # The pixels are square, and both in-plane axes have the same length.
        up = np.eye(side) if upsampling[0] is None else upsampling[0]
        sampled = np.eye(side)[:: max(1, round(geometry.degradation.width[0]))]
        signs = np.arange(len(profile))[:, None] % 2 - 0.5
        if shift := odd_slices.shift[2]:
            even, odd = (profile @ _shift_matrix(profile.shape[1], s * shift) for s in (-0.5, 0.5))
            profile = np.where(signs > 0, odd, even)
        numbers = (protocol.noise, protocol.is_masked, *rng.integers(NOISE_STARTS, size=2))
        return {
            "profile": _pad_matrix(
                (1 + odd_slices.gain * signs) * profile, len(profile), padded[2]
            ),
            "downsampling": downsampling.reshape(4, side, side),
            "upsampling": _pad_matrix(up, side, side),
            "noise_filter": _pad_matrix(np.diff(sampled, 2, axis=0), side, side),
            "noise_pixels": _pad_matrix(sampled[1:-1], side, side),
            "acquisition": np.array(numbers, np.float32),
        }

    def _finish(self, parts: dict[str, Tensor], on_host: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """Turn a batch of prepared examples into "lr", "hr", "is_known" and "noise"."""
        hr = _zoom(parts, on_host["is_zoomed"])
        if "augmentation" in parts:
            hr = augment(
                hr, parts.pop("augmentation"), parts.pop("curves"), on_host["augmentation"]
            )
        lr = _acquire(hr, parts)
        noise = 2 * _estimate_noise(lr, parts.pop("noise_filter"), parts.pop("noise_pixels"))
        slices = parts.pop("hr_slices")[:, None, None].expand(-1, self.side, self.side, -1)
        hr = hr[:, MARGIN:-MARGIN, MARGIN:-MARGIN].gather(3, slices)
        images = {"hr": 2 * hr - 1, "lr": 2 * lr - 1}
        if self.clip:
            images = {name: image.clamp(-1, 1) for name, image in images.items()}
        x, y, z = (parts.pop(f"known_{name}") for name in _AXES)
        images["is_known"] = x[:, :, None, None] & y[:, None, :, None] & z[:, None, None]
        return parts | {"noise": noise} | {name: image[:, None] for name, image in images.items()}


def source_shape(shape: Sequence[int], shrink: float) -> list[int]:
    """Return the shape of the voxels that give a patch of `shape` when they shrink by a factor."""
    return [math.ceil((side - 1) * shrink) + 1 for side in shape]


def _pad(array: np.ndarray, shape: Sequence[int], dtype: type | None = None) -> np.ndarray:
    """Return a copy of an array that is padded with zeros at the far end of each axis."""
    padded = np.zeros(shape, dtype or array.dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def _pad_matrix(matrix: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Return a float32 copy of a matrix that is padded with zeros."""
    return _pad(matrix, (rows, columns), np.float32)


def _shift_matrix(side: int, shift: float) -> np.ndarray:
    """Return the matrix that moves a line of voxels by a fraction of a voxel."""
    return cubic_weights(np.arange(side) - shift, side)


def _zoom(parts: dict[str, Tensor], is_zoomed: Tensor) -> Tensor:
    """Resample the source voxels to the HR patches, which are 0 in masked background."""
    source, _ = parts.pop("source"), parts.pop("is_zoomed")
    x, y, z = (parts.pop(f"nearest_{name}") for name in _AXES)
    zoom = [parts.pop(f"zoom_{name}") for name in _AXES]
    samples = torch.arange(len(source), device=source.device)
    lines = source[samples[:, None, None], x[:, :, None], y[:, None]]
    patch = lines.gather(3, z[:, None, None].expand(-1, *lines.shape[1:3], -1))
    # Keep masked background at zero, so that interpolation does not soften the mask's edge.
    is_tissue = patch > 2 * MIN_TISSUE - 1
    if len(rows := find_rows(is_zoomed, source.device)):
        # With a fixed shape, a sample's rounding does not depend on the others in its batch.
        padding = [
            n for axis in (2, 1, 0) for n in (0, zoom[axis].shape[2] - source.shape[axis + 1])
        ]
        matrices = (matrix.index_select(0, rows) for matrix in zoom)
        zoomed = apply_matrices(F.pad(source.index_select(0, rows), padding), *matrices)
        patch.index_copy_(0, rows, zoomed)
    return patch.add_(1).div_(2).clamp_(min=0).mul_(is_tissue)


def _acquire(hr: Tensor, parts: dict[str, Tensor]) -> Tensor:
    """Simulate the LR scans of HR patches, and resample their slices back to the HR pixels."""
    slices = along_slices(hr, parts.pop("profile"))
    x_even, x_odd, y_even, y_odd = parts.pop("downsampling").unbind(1)
    is_odd = torch.arange(slices.shape[3], device=hr.device) % 2 == 1
    lr = apply_matrices(slices, x_odd, y_odd).where(is_odd, apply_matrices(slices, x_even, y_even))
    sigma, is_masked, *starts = parts.pop("acquisition")[:, :, None, None, None].unbind(1)
    real, imaginary = (sigma * white_noise(lr.shape[1:], start) for start in starts)
    has_signal = lr > MIN_UNMASKED * lr.amax((1, 2, 3), keepdim=True)
    noisy = (lr + real).hypot(imaginary) * (has_signal | (is_masked == 0))
    upsampling = parts.pop("upsampling")
    return apply_matrices(noisy.where(sigma > 0, lr), upsampling, upsampling)


def _estimate_noise(lr: Tensor, second_differences: Tensor, centres: Tensor) -> Tensor:
    """Estimate the noise of each LR patch as `estimate_noise_level` does, from every third slice.

    Args:
        lr: The patches.
        second_differences: The matrices that filter an in-plane axis.
        centres: The matrices that select the middle pixel of each difference.
    """
    slices = (lr - lr.mean((1, 2, 3), keepdim=True))[..., ::3]
    is_bright = (apply_matrices(slices, centres, centres) > 0).flatten(1)
    detail = apply_matrices(slices, second_differences, second_differences).abs().flatten(1)
    # `nanmedian` has no deterministic kernel for GPUs.
    ordered = detail.masked_fill(~is_bright, math.inf).sort(1).values
    median = ordered.gather(1, is_bright.sum(1, keepdim=True) // 2)[:, 0]
    return median.nan_to_num(posinf=0) / FILTERED_NOISE_MEDIAN
