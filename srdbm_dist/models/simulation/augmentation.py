"""Random intensity augmentation of MRI volumes: contrast, lesions, scalp, vessels, bias and noise.

It makes a training image look as if it had another contrast, came from a patient or another coil,
or had not been skull-stripped. Images here are 0 in masked background, and about 1 in the brightest
tissue. Lengths are in voxels.
"""

from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from srdbm_dist.config.sections import AcquisitionConfig
from srdbm_dist.models.simulation.fields import NOISE_STARTS, blur, find_rows, smooth_noise

MIN_TISSUE = 1e-3  # darker voxels are masked background

# A curve is a look-up table with this many entries, for inputs from 0 to `_CURVE_END`.
_CURVE_SAMPLES, _CURVE_END = 2048, 1.6
_CURVE_INPUTS = np.linspace(0, _CURVE_END, _CURVE_SAMPLES)
# A contrast curve's knots. The second to fourth are roughly CSF, grey and white matter in T1w.
_TISSUE_LEVELS = (0, 0.25, 0.55, 0.85, 1.1, _CURVE_END)
# The range of brightness of each layer around the brain, from the inside outwards.
_SCALP_LAYERS = np.array(
    [
        (0, 1.0),  # fluid and meninges
        (0, 0.1),  # the skull's inner table
        (0.1, 0.9),  # marrow
        (0, 0.1),  # the outer table
        (0.1, 0.6),  # muscle
        (0.3, 1.5),  # fat
        (0.15, 0.7),  # skin
    ]
)
_GRAIN_SHARE = 0.4  # the probability of adding fine noise to an image without a synthetic scalp
_BIAS_SIGMA = 24  # a bias field's values are about independent at 60 voxels
_FIELDS = 6  # the independent random fields of a sample

T = TypeVar("T", float, Tensor)


class _Strengths(NamedTuple, Generic[T]):
    """The numbers that one augmentation consists of.

    They are floats on the host, and tensors of shape (batch, 1, 1, 1) on the device.

    Attributes:
        has_contrast: 1 if the contrast curve is applied, and otherwise 0.
        has_lesions: Likewise for lesions.
        lesion_size: The standard deviation of the blur of the field whose peaks are the lesions.
        lesion_level: The height of that field at which a lesion begins, in standard deviations.
        lesion_edge: The width of a lesion's edge.
        lesion_brightness: The brightness inside a lesion.
        rim_width: The width of a lesion's rim, as of an enhancing tumour.
        rim_brightness: The brightness of that rim.
        has_scalp: 1 if masked background gets a scalp, and otherwise 0.
        brain_gain: A factor on the brightness of a brain that gets a scalp.
        scalp_size: The blur of the brain's mask. The scalp is about three times as thick.
        face_start: The input of the scalp's curve beyond which more tissue lies, as in the face.
        texture_size: The blur of the texture of lesions and scalp.
        texture: The strength of that texture, as a fraction of the brightness.
        vessel_spacing: The blur of the two fields whose zeros cross in the vessels.
        vessel_radius: The radius of a vessel.
        has_vessels: 1 if there are vessels, and otherwise 0.
        vessel_brightness: The brightness of a vessel.
        bias: The standard deviation of the bias field's logarithm.
        grain: The standard deviation of the noise in the image.
        grain_size: The blur of that noise.
        is_masked: 1 if the background stays free of noise, and otherwise 0.
    """

    has_contrast: T
    has_lesions: T
    lesion_size: T
    lesion_level: T
    lesion_edge: T
    lesion_brightness: T
    rim_width: T
    rim_brightness: T
    has_scalp: T
    brain_gain: T
    scalp_size: T
    face_start: T
    texture_size: T
    texture: T
    vessel_spacing: T
    vessel_radius: T
    has_vessels: T
    vessel_brightness: T
    bias: T
    grain: T
    grain_size: T
    is_masked: T


def draw_augmentation(
    config: AcquisitionConfig, rng: np.random.Generator
) -> tuple[dict[str, np.ndarray], bool]:
    """Make the random choices of one sample's augmentation.

    Returns:
        The arrays that `augment` needs, and whether the augmented image counts as masked. A
        simulated acquisition must then keep its background free of noise.
    """
    shares = (config.contrast_share, config.lesion_share, config.tumour_share, config.vessel_share)
    has_contrast, has_lesions, has_tumour, has_vessels = rng.random(4) < shares
    has_scalp = rng.random() < config.head_share
    has_grain = rng.random() < (0.8 if has_scalp else _GRAIN_SHARE)
    is_masked, uniform = not has_scalp and rng.random() < 0.75, rng.uniform
    strengths = _Strengths[float](
        has_contrast=has_contrast,
        has_lesions=has_lesions or has_tumour,
        lesion_size=uniform(5, 10) if has_tumour else uniform(1.4, 3.5),
        lesion_level=uniform(0.6, 1.4) if has_tumour else uniform(1.5, 2.4),
        lesion_edge=uniform(1, 3),
        lesion_brightness=uniform(0.05, 1.3),
        rim_width=uniform(1, 4) if has_tumour and rng.random() < 0.6 else 0,
        rim_brightness=uniform(0.2, 1.6),
        has_scalp=has_scalp,
        brain_gain=uniform(0.5, 1),  # in a head, fat is the brightest
        scalp_size=uniform(3.5, 7),
        face_start=uniform(0.5, 1.2) if rng.random() < 0.5 else 2 * _CURVE_END,
        texture_size=uniform(0.7, 2),
        texture=uniform(0.05, 0.25),
        vessel_spacing=uniform(5, 9),
        vessel_radius=uniform(0.5, 1.6),
        has_vessels=has_vessels,
        vessel_brightness=uniform(1, 1.8) if rng.random() < 0.7 else 0.05,  # or a flow void
        bias=0.55 * uniform(0, config.bias),
        grain=has_grain * uniform(0, config.max_grain),
        grain_size=uniform(0.3, 0.9) if rng.random() < 0.6 else 0.1,
        is_masked=is_masked,
    )
    curves = np.zeros((2, _CURVE_SAMPLES), np.float32)
    if has_contrast:
        curves[0] = _draw_contrast_curve(rng)
    if has_scalp:
        curves[1] = _draw_scalp_curve(rng)
    numbers = np.array([*strengths, *rng.integers(NOISE_STARTS, size=_FIELDS)], np.float32)
    return {"augmentation": numbers, "curves": curves}, is_masked


def _draw_contrast_curve(rng: np.random.Generator) -> np.ndarray:
    """Return a new brightness for each old one: rising, falling (T2w), FLAIR-like or mixed."""
    values = rng.uniform(0.05, 1, len(_TISSUE_LEVELS))
    order = rng.integers(4)
    if order < 2:
        values = np.sort(values) if order == 0 else np.sort(values)[::-1]
    elif order == 2:  # dark fluid beside bright grey matter, as in FLAIR
        values[:4] = 0, rng.uniform(0.1, 0.4), rng.uniform(0.8, 1), rng.uniform(0.55, 0.85)
    curve = np.interp(_CURVE_INPUTS, _TISSUE_LEVELS, values / values[1:-1].max())
    return ndimage.uniform_filter1d(curve, _CURVE_SAMPLES // 16, mode="nearest")


def _draw_scalp_curve(rng: np.random.Generator) -> np.ndarray:
    """Return a random brightness for each distance from the brain: the layers, and then air."""
    ends = np.cumsum(rng.uniform(0.2, 1, len(_SCALP_LAYERS)))
    layer = np.searchsorted(ends * rng.uniform(0.7, 1.2) / ends[-1], _CURVE_INPUTS)
    curve = np.append(rng.uniform(*_SCALP_LAYERS.T), 0)[layer]
    return ndimage.uniform_filter1d(curve, int(rng.integers(80, 200)), mode="nearest")


class _Samples:
    """Some samples of a batch, with what a step of their augmentation needs.

    Attributes:
        image: The volumes, as the earlier steps have left them.
        is_tissue: A mask that is False in masked background.
        how: The strengths of the changes.
        curves: The curves of the contrast and of the scalp, of shape (samples, 2, entries).
    """

    def __init__(self, image: Tensor, is_tissue: Tensor, numbers: Tensor, curves: Tensor) -> None:
        columns = numbers[:, :, None, None, None].unbind(1)
        self.image, self.is_tissue, self.curves = image, is_tissue, curves
        self.how, self._starts = _Strengths[Tensor](*columns[:-_FIELDS]), columns[-_FIELDS:]

    def field(self, number: int, sigma: Tensor, stride: int) -> Tensor:
        """Return one of the samples' random fields. `smooth_noise` explains the arguments."""
        return smooth_noise(self.image.shape[1:], self._starts[number], sigma, stride)


def augment(image: Tensor, augmentation: Tensor, curves: Tensor, on_host: Tensor) -> Tensor:
    """Apply each sample's augmentation to a batch of HR volumes, in place, and return the batch.

    Args:
        image: The volumes, of shape (batch, X, Y, Z).
        augmentation: The stacked arrays of that name from `draw_augmentation`.
        curves: Likewise.
        on_host: A copy of `augmentation` on the host, which selects the samples for each step.
    """
    is_tissue, wanted = image > MIN_TISSUE, _Strengths[Tensor](*on_host[:, :-_FIELDS].unbind(1))
    for step, is_wanted in (
        (_change_contrast, wanted.has_contrast),
        (_add_lesions, wanted.has_lesions),
        (_add_scalp, wanted.has_scalp),
        (_add_vessels, wanted.has_vessels),
        (_add_bias_field, wanted.bias),
        (_add_grain, wanted.grain),
    ):
        if len(rows := find_rows(is_wanted, image.device)):
            parts = (
                each.index_select(0, rows) for each in (image, is_tissue, augmentation, curves)
            )
            image.index_copy_(0, rows, step(_Samples(*parts)))
    return image


def augment_intensity(
    image: np.ndarray, config: AcquisitionConfig, rng: np.random.Generator
) -> tuple[np.ndarray, bool]:
    """Augment one HR volume on the CPU, and return it with whether it counts as masked."""
    arrays, is_masked = draw_augmentation(config, rng)
    numbers, curves = (torch.from_numpy(arrays[name])[None] for name in ("augmentation", "curves"))
    volumes = torch.from_numpy(np.array(image, np.float32, order="C"))[None]
    return augment(volumes, numbers, curves, numbers)[0].numpy(), is_masked


def _look_up(values: Tensor, curves: Tensor) -> Tensor:
    """Map each sample's values through its curve."""
    indices = (values * (_CURVE_SAMPLES / _CURVE_END)).clamp(0, _CURVE_SAMPLES - 1).long()
    return curves.gather(1, indices.flatten(1)).view_as(values)


def _change_contrast(samples: _Samples) -> Tensor:
    """Map the brightness of the tissue through the contrast curve."""
    return _look_up(samples.image, samples.curves[:, 0]) * samples.is_tissue


def _add_lesions(samples: _Samples) -> Tensor:
    """Add irregular lesions where a smooth field is high, from specks to tumours with a rim."""
    how = samples.how
    texture = samples.field(0, how.texture_size, 1)
    depth = (samples.field(1, how.lesion_size, 2) - how.lesion_level) * how.lesion_size
    depth.add_(texture, alpha=0.3)
    is_core = (depth - (how.rim_width - 1)).clamp_(0, 1)
    lesion = (how.lesion_brightness - how.rim_brightness) * is_core + how.rim_brightness
    lesion *= texture * (how.texture / 3) + 1
    return samples.image.lerp(lesion, (depth / how.lesion_edge).clamp_(0, 1) * samples.is_tissue)


def _add_scalp(samples: _Samples) -> Tensor:
    """Fill the masked background with a synthetic image of what surrounds a brain.

    Uneven layers around the anatomy imitate the skull and scalp. Beyond them is either air or more
    tissue, which is taken from the mirrored image.
    """
    how = samples.how
    brain, texture = samples.image * how.brain_gain, samples.field(0, how.texture_size, 1)
    nearness = blur(samples.is_tissue.to(brain), how.scalp_size).clamp_(1e-5, 1)
    distance = nearness.log_().neg_().sqrt_() / 1.7 - 0.45  # 0 at the brain's edge, up to 1.55
    distance.add_(samples.field(2, how.scalp_size, 4), alpha=0.04).add_(texture, alpha=0.008)
    layers = _look_up(distance, samples.curves[:, 1]) * (texture * how.texture + 1)
    face = brain.flip(1, 2) * (8 * (distance - how.face_start)).clamp_(0, 1)
    return brain.where(samples.is_tissue, layers.maximum(face))


def _add_vessels(samples: _Samples) -> Tensor:
    """Add thin, winding tubes along the curves on which two smooth fields are both zero."""
    how = samples.how
    first, second = (samples.field(number, how.vessel_spacing, 6) for number in (2, 3))
    distance = _magnitude(first, second) * (1.4 * how.vessel_spacing)  # about in voxels
    opacity = (how.vessel_radius + 0.5 - distance).clamp_(0, 1) * (samples.image * 8).clamp_(0, 1)
    return samples.image.lerp(how.vessel_brightness, opacity)


def _add_bias_field(samples: _Samples) -> Tensor:
    """Multiply the image by a very smooth field."""
    bias = samples.how.bias
    return (
        samples.field(4, torch.full_like(bias, _BIAS_SIGMA), 30).mul_(bias).exp_() * samples.image
    )


def _add_grain(samples: _Samples) -> Tensor:
    """Add fine-grained noise to the HR image.

    It imitates a high-resolution scan's noise and texture, which thick slices lose and which
    uncertainty intervals must allow for.
    """
    how = samples.how
    real = samples.field(5, how.grain_size, 1).mul_(how.grain).add_(samples.image)
    return _magnitude(real, how.grain) * (samples.is_tissue | (how.is_masked == 0))


def _magnitude(real: Tensor, imaginary: Tensor) -> Tensor:
    """Return the magnitude of complex values, faster than `hypot` does on a CPU."""
    return real.square().add_(imaginary.square()).sqrt_()
