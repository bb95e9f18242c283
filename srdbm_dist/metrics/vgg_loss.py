"""The VGG perceptual loss that the SPSR baseline trains with.

It compares the outputs of the last convolution of VGG19 or VGG16, before the ReLU.
"""

from functools import lru_cache
from pathlib import Path

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.errors import UserError, brief
from srdbm_dist.metrics.lpips import as_imagenet_input
from srdbm_dist.metrics.lpips_weights import VGG_STAGES, require_weights, vgg_convolutions
from srdbm_dist.utils.files import file_digest

_SMALLEST_SIDE = 16


@lru_cache(maxsize=1)
def _read_torchvision(path: Path, digest: str) -> dict[str, Tensor]:
    """Read the convolutions' weights from torchvision's VGG19 file, numbered from 0.

    The result is cached. `digest`, the hash of the file, serves only as part of the key.
    """
    state = (
        load_file(path)
        if path.suffix == ".safetensors"
        else torch.load(path, "cpu", weights_only=True)
    )
    # Torchvision counts ReLUs and pools among its layers.
    pools_before = [stage for stage, count in enumerate(VGG_STAGES["vgg19"]) for _ in range(count)]
    return {
        f"{layer}.{part}": state[f"features.{2 * layer + before}.{part}"]
        for layer, before in enumerate(pools_before)
        for part in ("weight", "bias")
    }


class VggDistance(nn.Module):
    """A perceptual loss: the mean absolute difference between two images' frozen VGG features."""

    def __init__(self, vgg19: str | None) -> None:
        """Load the pretrained VGG19 from a file, or else VGG16 from the LPIPS weights cache.

        Args:
            vgg19: The path of torchvision's VGG19 file, which is read once per process, or None.

        Raises:
            UserError: If the file holds no VGG19, or the cached VGG16 is missing.
        """
        super().__init__()
        self.stages = VGG_STAGES["vgg19" if vgg19 else "vgg16"]
        self.convs = nn.ModuleList(nn.Conv2d(*layer) for layer in vgg_convolutions(self.stages))
        self.requires_grad_(False)
        if not vgg19:
            self.load_state_dict(load_file(require_weights("vgg16")))
            return
        path = Path(vgg19).expanduser().absolute()
        try:
            self.convs.load_state_dict(_read_torchvision(path, file_digest(path)))
        except Exception as error:  # torch.load can raise almost anything for another kind of file
            raise UserError(
                f"method.vgg19={vgg19} holds no VGG19 ({brief(error)}). Give torchvision's "
                "vgg19-dcbb9e9d.pth, or leave the key out to use VGG16."
            ) from None

    def forward(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the VGG distance of each pair in two (batch, 1, H, W) tensors on [-1, 1]."""
        return (self.features(first).float() - self.features(second).float()).abs().mean((1, 2, 3))

    def features(self, images: Tensor) -> Tensor:
        """Return the output of VGG's last convolution, before its ReLU, for a batch of images.

        Args:
            images: A (batch, 1, H, W) tensor on [-1, 1].
        """
        x, layers = as_imagenet_input(images, _SMALLEST_SIDE), iter(self.convs)
        for stage, count in enumerate(self.stages):
            for number in range(count):
                if number:
                    x = F.relu(x)
                elif stage:
                    x = F.relu(F.max_pool2d(x, 2))
                x = next(layers)(x)
        return x
