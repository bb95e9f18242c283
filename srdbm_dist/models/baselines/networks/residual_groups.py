"""The skeleton of SwinIR, MambaIR and EMamba: groups of blocks at full resolution.

Blocks work on pixels, (batch, H, W, channels), and take `kept`, (batch, 2): what stochastic depth
multiplies each of their two branches by.
"""

from collections.abc import Callable

from torch import Tensor, nn

from srdbm_dist.config.sections import NetworkConfig
from srdbm_dist.models.networks.layers import conv, cropped_like, mirrored_to


def on_pixels(layer: Callable[[Tensor], Tensor], pixels: Tensor) -> Tensor:
    """Applies a layer made for images. Neither permutation copies."""
    return layer(pixels.permute(0, 3, 1, 2)).permute(0, 2, 3, 1)


def thinned(branch: Tensor, kept: Tensor | None, which: int) -> Tensor:
    return branch if kept is None else branch * kept[:, which, None, None, None].to(branch.dtype)


class _Group(nn.Module):
    def __init__(self, blocks: list[nn.Module], width: int) -> None:
        super().__init__()
        self.blocks, self.conv = nn.ModuleList(blocks), conv(width, width)

    def forward(self, pixels: Tensor, kept: Tensor | None) -> Tensor:
        x = pixels
        for number, block in enumerate(self.blocks):
            x = block(x, None if kept is None else kept[:, number])
        return pixels + on_pixels(self.conv, x)


class ResidualGroups(nn.Module):
    """`block` makes a block from its number in its group.

    `is_residual` is SwinIR's and MambaIR's form, which adds the input back. The other is EAMamba's.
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
        self.stem = conv(channels[0], width, bias=is_residual)
        self.first_norm = nn.LayerNorm(width) if is_residual else nn.Identity()
        self.groups = nn.ModuleList(
            _Group([block(number) for number in range(depth)], width) for depth in config.depths
        )
        self.last_norm, self.join = nn.LayerNorm(width), conv(width, width, bias=is_residual)
        self.head = (
            conv(width, channels[1])
            if is_residual
            else nn.Sequential(conv(width, width), nn.LeakyReLU(), conv(width, 1, bias=False))
        )
        for layer in self.modules():
            if isinstance(layer, nn.Linear):
                nn.init.trunc_normal_(layer.weight, std=0.02)
                if layer.bias is not None:
                    nn.init.zeros_(layer.bias)

    def forward(self, image: Tensor, kept: Tensor | None = None) -> Tensor:
        """`kept` is (batch, blocks, 2)."""
        output = self.without_input(image, kept)
        return image + output if self.is_residual else output

    def without_input(self, image: Tensor, kept: Tensor | None) -> Tensor:
        first = self.stem(mirrored_to(image, self.multiple)).permute(0, 2, 3, 1).contiguous()
        x = self.first_norm(first)
        shares = [None] * len(self.depths) if kept is None else kept.split(self.depths, dim=1)
        for group, share in zip(self.groups, shares, strict=True):
            x = group(x, share)
        x = first + on_pixels(self.join, self.last_norm(x))
        return cropped_like(self.head(x.permute(0, 3, 1, 2)), image)
