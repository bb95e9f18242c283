"""SPSR's feature loss: the last convolution of VGG19 or VGG16, before its ReLU."""

from functools import lru_cache
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.errors import UserError, brief
from srdbm_dist.metrics.lpips import as_imagenet_input
from srdbm_dist.metrics.lpips_weights import VGG_STAGES, require_weights, vgg_convolutions

_SMALLEST_SIDE = 16


@lru_cache(maxsize=1)
def _read_torchvision(path: Path, modified: int) -> dict[str, Tensor]:
    state = (
        load_file(path)
        if path.suffix == ".safetensors"
        else torch.load(path, "cpu", weights_only=True)
    )
    # Torchvision counts ReLUs and pools among its layers.
    pools = [stage for stage, count in enumerate(VGG_STAGES["vgg19"]) for _ in range(count)]
    return {
        f"{layer}.{part}": state[f"features.{2 * layer + before}.{part}"]
        for layer, before in enumerate(pools)
        for part in ("weight", "bias")
    }


class VggDistance(nn.Module):
    """Mean absolute differences between two batches of (batch, 1, H, W) images on [-1, 1]."""

    def __init__(self, vgg19: str | None) -> None:
        """`vgg19` is torchvision's file, which is read once. Otherwise the cached VGG16 serves."""
        super().__init__()
        self.stages = VGG_STAGES["vgg19" if vgg19 else "vgg16"]
        self.convs = nn.ModuleList(nn.Conv2d(*layer) for layer in vgg_convolutions(self.stages))
        self.requires_grad_(False)
        if not vgg19:
            self.load_state_dict(load_file(require_weights("vgg16")))
            return
        path = Path(vgg19).expanduser().absolute()
        try:
            self.convs.load_state_dict(_read_torchvision(path, path.stat().st_mtime_ns))
        except Exception as error:  # torch.load raises nearly anything for a foreign file
            raise UserError(
                f"method.vgg19={vgg19} holds no VGG19 ({brief(error)}). Give torchvision's "
                "vgg19-dcbb9e9d.pth, or leave the key out to use VGG16."
            ) from None

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        return (self.features(first).float() - self.features(second).float()).abs().mean((1, 2, 3))

    def features(self, images: Tensor) -> Tensor:
        x, layers = as_imagenet_input(images, _SMALLEST_SIDE), iter(self.convs)
        for stage, count in enumerate(self.stages):
            for number in range(count):
                if number:
                    x = F.relu(x)
                elif stage:
                    x = F.relu(F.max_pool2d(x, 2))
                x = next(layers)(x)
        return x
