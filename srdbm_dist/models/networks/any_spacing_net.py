"""The 3D network of the any-spacing model, for scans with any slice thickness and spacing.

The network works on the LR slices themselves, so their spacing is only a conditioning input. It
outputs a fixed number of finer slices for each LR slice. Nothing is normalised across voxels, so
crops, tiles and whole volumes give the same results.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.config.method_specs.main_models import FINER_SLICES, MARGIN
from srdbm_dist.config.sections import NetworkConfig
from srdbm_dist.models.networks.layers import (
    RepeatedBlock,
    channels_to_space,
    space_to_channels,
    zero_parameters,
)
from srdbm_dist.models.networks.refiner import Refiner, SamplingSchedule
from srdbm_dist.models.networks.slab_net import DetailConv
from srdbm_dist.models.networks.winograd import TrainableWinogradConv

_IN_PLANE_STRIDE = (2, 2, 1)
_OUTPUT_FACTOR = (2, 2, FINER_SLICES)
_EMBEDDING_WIDTH = 64
_DAMPING = 0.2  # the conditioning's scales must change slowly, or training diverges
# Amplifies the input so that features reach the gates' non-linear range. Without this gain, the
# network stays a linear filter.
_GAIN = 8
_STRIP_VALUES = 2**20


def _init_variance_preserving(layer: nn.Conv3d) -> nn.Conv3d:
    """Initialise a convolution so that it preserves the variance of its input, and return it."""
    nn.init.kaiming_uniform_(layer.weight, nonlinearity="linear")
    return layer


class _PointwiseConv(nn.Conv3d):
    """A 1×1×1 convolution that runs as a matrix product.

    PyTorch's own would copy a small channels-last volume to the other memory layout and back.
    """

    def forward(self, x: Tensor) -> Tensor:
        """Convolve (batch, in_channels, x, y, z) to (batch, out_channels, x, y, z)."""
        voxels = F.linear(x.permute(0, 2, 3, 4, 1), self.weight.flatten(1), self.bias)
        return voxels.permute(0, 4, 1, 2, 3)


class _GatedBlock(RepeatedBlock):
    """A 3D residual block in which normalised gates select among the features of a convolution.

    The gates' inputs are normalised across each voxel's channels. Otherwise Muon's steps, which do
    not shrink with the gradient, can shift all gates until they are shut and the block stops
    learning. The gated values are not normalised, so they still scale with the image's contrast.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.expand = _init_variance_preserving(TrainableWinogradConv(width, 2 * width))
        self.mix = _PointwiseConv(width, width, 1)
        self.condition = zero_parameters(nn.Linear(_EMBEDDING_WIDTH, 4 * width))

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        """Apply the block to features (batch, width, x, y, z), keeping their shape.

        `embedding` is the embedded conditioning, of shape (batch, _EMBEDDING_WIDTH). It scales and
        shifts both the values and the gates. Without gradients, `x` may be changed in place.
        """
        features = self.expand(x)
        conditions = self.condition(embedding * _DAMPING)[:, None, None, None]
        if torch.is_grad_enabled() or x.device.type != "cpu":
            return x + self._gate_and_mix(features, conditions)
        # A whole scan's intermediate tensors would not fit in the processor's cache.
        rows = max(1, _STRIP_VALUES // features[:, :, 0].numel())
        for strip, its_features in zip(x.split(rows, 2), features.split(rows, 2), strict=True):
            strip += self._gate_and_mix(its_features, conditions)
        return x

    def _gate_and_mix(self, features: Tensor, conditions: Tensor) -> Tensor:
        """Compute the block's residual from the convolution's output, for each voxel by itself."""
        value_scale, value_shift, gate_scale, gate_shift = conditions.chunk(4, dim=-1)
        values, gates = features.permute(0, 2, 3, 4, 1).chunk(2, dim=-1)
        width = gates.shape[-1:]
        if len(gates) == 1:  # the normalisation can then scale and shift in the same pass
            gates = F.layer_norm(gates, width, 2 + gate_scale.flatten(), gate_shift.flatten())
        else:
            gates = F.layer_norm(gates, width).to(values.dtype)
            gates = torch.addcmul(gate_shift, gates, 2 + gate_scale)
        gates = gates.to(values.dtype).sigmoid_()
        values = torch.addcmul(value_shift, values, 2 + value_scale)
        return self.mix((values * gates).permute(0, 4, 1, 2, 3))


class _PlainGatedBlock(RepeatedBlock):
    """The block of `network.version=1`, whose gates are not normalised.

    A conditioning vector scales and shifts the features, and half of them gate the other half.
    """

    def __init__(self, width: int) -> None:
        super().__init__()
        self.conv1 = _init_variance_preserving(nn.Conv3d(width, width, 3, padding=1))
        self.conv2 = nn.Conv3d(width // 2, width, 3, padding=1)
        # Projects the conditioning to a scale and a shift. The name is a key of saved weights.
        self.told = zero_parameters(nn.Linear(_EMBEDDING_WIDTH, 2 * width))

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        """Apply the block to features (batch, width, x, y, z), keeping their shape.

        `embedding` is the embedded conditioning, of shape (batch, _EMBEDDING_WIDTH).
        """
        scale, shift = self.told(embedding * _DAMPING)[:, :, None, None, None].chunk(2, dim=1)
        return x + self.conv2(F.glu(torch.addcmul(shift, self.conv1(x), 2 + scale), dim=1))


class AnySpacingNet(nn.Module):
    """A 3D U-Net that predicts corrections on finer slices, conditioned on the acquisition.

    It down-samples only within the slice plane. `config.blocks` blocks work at a quarter of the
    in-plane resolution, with `config.fine_blocks` blocks at half the resolution before and after.

    Args:
        config: The `network` settings. A `step_width` above 0 adds a refiner.
        conditioning_size: The length of the conditioning vector.
        outputs: The number of output channels.
    """

    def __init__(self, config: NetworkConfig, conditioning_size: int, outputs: int) -> None:
        super().__init__()
        fine, coarse, side = config.fine_width, config.width, 2 * MARGIN
        self._is_version_1 = config.version == 1
        block = _PlainGatedBlock if self._is_version_1 else _GatedBlock
        self.code = nn.Sequential(nn.Linear(conditioning_size, _EMBEDDING_WIDTH), nn.SiLU())
        self.stem = DetailConv(1, fine, (side + 2, side + 2, side + 1), _IN_PLANE_STRIDE)
        self.before = nn.ModuleList(block(fine) for _ in range(config.fine_blocks))
        self.down = _init_variance_preserving(
            nn.Conv3d(fine, coarse, _IN_PLANE_STRIDE, _IN_PLANE_STRIDE)
        )
        self.coarse = nn.ModuleList(block(coarse) for _ in range(config.blocks))
        self.up = nn.Conv3d(coarse, 4 * fine, 1)
        self.after = nn.ModuleList(block(fine) for _ in range(config.fine_blocks))
        kernel = 3 if self._is_version_1 else 1
        self.head = zero_parameters(
            nn.Conv3d(fine, outputs * 4 * FINER_SLICES, kernel, padding=kernel // 2)
        )
        if config.step_width:
            self.refiner = Refiner(fine, _OUTPUT_FACTOR, config.step_width)

    def forward(
        self, lr: Tensor, conditioning: Tensor, path: SamplingSchedule | None = None
    ) -> Tensor:
        """Predict the corrections on `FINER_SLICES` finer slices within each LR slice.

        Args:
            lr: LR slices on the HR pixel grid, of shape (batch, 1, X, Y, z) plus a margin of
                `MARGIN` voxels on every side.
            conditioning: The numbers that describe the acquisition, (batch, conditioning_size).
            path: The schedule of the refiner's steps, or None to skip the refiner.

        Returns:
            A tensor of shape (batch, outputs, X, Y, z * FINER_SLICES). With `path`, the refined
            correction is one more channel at the end.
        """
        height, width = (side - 2 * MARGIN for side in lr.shape[2:4])
        padding = (0, 0, 0, -width % 4, 0, -height % 4)
        lr, embedding = F.pad(lr, padding, "replicate"), self.code(conditioning)

        def through(blocks: nn.ModuleList, x: Tensor) -> Tensor:
            for block in blocks:
                x = block(x, embedding)
            return x

        x = self._apply_stem(lr * _GAIN).contiguous(memory_format=torch.channels_last_3d)
        x = through(self.before, x)
        x = x + channels_to_space(self.up(through(self.coarse, self.down(x))), _IN_PLANE_STRIDE)
        x = through(self.after, x)
        # A 1×1×1 head has few inputs, and learns too slowly unless they keep their gain.
        output = channels_to_space(
            self.head(x / _GAIN if self._is_version_1 else x), _OUTPUT_FACTOR
        )
        if path:
            is_correctable = F.max_pool3d(F.pad(path.is_free, padding), _IN_PLANE_STRIDE)
            output = self.refiner(x / _GAIN, output, path.steps, is_correctable)
        # One copy gives both the precision and the layout in which the slices are resampled.
        precision = torch.promote_types(output.dtype, torch.float32)
        return output[:, :, :height, :width].to(precision, memory_format=torch.contiguous_format)

    def _apply_stem(self, lr: Tensor) -> Tensor:
        """Apply the first convolution, which halves the in-plane resolution."""
        if torch.is_grad_enabled() or lr.device.type != "cpu":
            return self.stem(lr)
        # Moving each 2 × 2 block of pixels into channels gives the same result, in a third of the
        # time on a whole scan.
        volume, kernel = (space_to_channels(x, _IN_PLANE_STRIDE) for x in (lr, self.stem.kernel()))
        return F.conv3d(volume, kernel, self.stem.bias)
