"""The backbone that SwinIR, MambaIR and EMamba share: residual groups of blocks at full resolution.

A block takes features of shape (batch, H, W, channels), called `pixels` here. It also takes
`branch_scales`, (batch, 2): the multipliers that stochastic depth applies to its two branches.
"""

from collections.abc import Callable

from torch import Tensor, nn

from srdbm_dist.config.sections import NetworkConfig
from srdbm_dist.models.networks.layers import conv3x3, crop_like, pad_to_multiple


def apply_channels_first(layer: Callable[[Tensor], Tensor], pixels: Tensor) -> Tensor:
    """Apply a layer that expects (batch, channels, H, W) to features (batch, H, W, channels).

    The result has its channels last again. Neither permutation copies data.
    """
    return layer(pixels.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)


def apply_stochastic_depth(branch: Tensor, branch_scales: Tensor | None, index: int) -> Tensor:
    """Multiply a residual branch by each sample's stochastic depth multiplier.

    Args:
        branch: The branch's output, of shape (batch, H, W, channels).
        branch_scales: The multipliers of the block's two branches, (batch, 2), or None to return
            the branch unchanged.
        index: Which of the two branches this is, 0 or 1.
    """
    return (
        branch
        if branch_scales is None
        else branch * branch_scales[:, index, None, None, None].to(branch.dtype)
    )


class _ResidualGroup(nn.Module):
    """A sequence of blocks and a convolution, with a skip connection around them."""

    def __init__(self, blocks: list[nn.Module], width: int) -> None:
        super().__init__()
        self.blocks, self.conv = nn.ModuleList(blocks), conv3x3(width, width)

    def forward(self, pixels: Tensor, branch_scales: Tensor | None) -> Tensor:
        """Apply the group to features (batch, H, W, width), keeping their shape.

        `branch_scales` holds stochastic depth's multipliers, (batch, blocks, 2), or is None.
        """
        x = pixels
        for number, block in enumerate(self.blocks):
            x = block(x, None if branch_scales is None else branch_scales[:, number])
        return pixels + apply_channels_first(self.conv, x)


class ResidualGroups(nn.Module):
    """An image restoration network made of residual groups of blocks, without down-sampling.

    Args:
        config: The `network` settings. `depths` gives the number of blocks in each group.
        block: A function that creates a block, given the block's index within its group.
        is_residual: True for the form of SwinIR and MambaIR, which adds the input to the output.
            False for the form of EAMamba, which predicts the image directly.
        multiple: The number to whose next multiple the image's sides are padded.
        channels: The numbers of input and output channels. Without `is_residual`, the output always
            has one channel.
    """

    def __init__(
        self,
        config: NetworkConfig,
        block: Callable[[int], nn.Module],
        *,
        is_residual: bool,
        multiple: int = 1,
        channels: tuple[int, int] = (1, 1),
    ) -> None:
        super().__init__()
        width = config.width
        self.depths, self.is_residual, self.multiple = list(config.depths), is_residual, multiple
        self.stem = conv3x3(channels[0], width, bias=is_residual)
        self.first_norm = nn.LayerNorm(width) if is_residual else nn.Identity()
        self.groups = nn.ModuleList(
            _ResidualGroup([block(number) for number in range(depth)], width)
            for depth in config.depths
        )
        self.last_norm, self.join = nn.LayerNorm(width), conv3x3(width, width, bias=is_residual)
        self.head = (
            conv3x3(width, channels[1])
            if is_residual
            else nn.Sequential(conv3x3(width, width), nn.LeakyReLU(), conv3x3(width, 1, bias=False))
        )
        for layer in self.modules():
            if isinstance(layer, nn.Linear):
                nn.init.trunc_normal_(layer.weight, std=0.02)
                if layer.bias is not None:
                    nn.init.zeros_(layer.bias)

    def forward(self, image: Tensor, branch_scales: Tensor | None = None) -> Tensor:
        """Restore images of shape (batch, 1, H, W), keeping their shape.

        `branch_scales` holds stochastic depth's multipliers for all blocks, (batch, blocks, 2). It
        is None in prediction.
        """
        output = self.without_input(image, branch_scales)
        return image + output if self.is_residual else output

    def without_input(self, image: Tensor, branch_scales: Tensor | None) -> Tensor:
        """Run the network without the final skip connection that adds the input image.

        `image` is (batch, input channels, H, W), and the result is (batch, output channels, H, W).
        `branch_scales` is as in `forward`.
        """
        first = self.stem(pad_to_multiple(image, self.multiple)).permute(0, 2, 3, 1).contiguous()
        x = self.first_norm(first)
        scales_by_group = (
            [None] * len(self.depths)
            if branch_scales is None
            else branch_scales.split(self.depths, dim=1)
        )
        for group, group_scales in zip(self.groups, scales_by_group, strict=True):
            x = group(x, group_scales)
        x = first + apply_channels_first(self.join, self.last_norm(x))
        return crop_like(self.head(x.permute(0, 3, 1, 2)), image)
