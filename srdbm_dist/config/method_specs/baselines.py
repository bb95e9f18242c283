"""The method specs of the baselines: the networks and interpolations that SR-DBM is compared with.

They are the paper's nine comparison methods, and two stronger baselines that also see the
neighbouring slices.
"""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from srdbm_dist.config.method_specs.main_models import (
    LPIPS_OF_SLABS,
    MARGIN,
    PIXEL_LOSS,
    STEPS,
    UNET,
    unet_problems,
)
from srdbm_dist.config.method_specs.spec import MethodSpec, ModelSettings, Slabs, multiple_of
from srdbm_dist.utils.files import file_digest

EMAMBA_HEADS = 8
SWIN_WINDOW = 8  # the side of SwinIR's attention windows, in pixels

# Groups of setting keys that several baselines read.
_GAN_KEYS = ("method.l1_weight", "method.lpips_weight", "network.width", "network.multipliers")
_GUIDED_UNET_KEYS = (
    *STEPS,
    *UNET,
    "method.lpips_weight",
    "network.attention_levels",
    "network.head_width",
)
_RESIDUAL_GROUP_KEYS = (*PIXEL_LOSS, "network.width", "network.depths")
_MAMBA_KEYS = (*_RESIDUAL_GROUP_KEYS, "network.expansion", "network.state_size")


def _baseline(name: str, label: str, keys: Sequence[str], **fields: Any) -> MethodSpec:
    """Build a baseline's spec, whose presets are named `NAME` and `NAME-small`."""
    recipes = {"published": name, "small": f"{name}-small"} | fields.pop("recipes", {})
    return MethodSpec(name, label, keys, recipes=recipes, **fields)


def _spsr_features(settings: ModelSettings) -> str:
    """Return the name of SPSR's feature network: VGG19 with its file's hash, or else VGG16."""
    file = settings.method.vgg19
    return f"VGG19 (SHA-256 {file_digest(Path(file).expanduser())[:12]})" if file else "VGG16"


def _i2sb_problems(settings: ModelSettings) -> Iterator[str]:
    """Yield an error message for each setting with which I2SB cannot be built."""
    network = settings.network
    yield from unet_problems(settings)
    for level, multiplier in enumerate(network.multipliers):
        if level in (*network.attention_levels, len(network.multipliers) - 1):
            width = f"network.width × {multiplier}", network.width * multiplier
            yield from multiple_of(*width, "network.head_width", network.head_width)
    if settings.method.timesteps < 2:
        yield "method.timesteps must be at least 2"


def _res_srdiff_problems(settings: ModelSettings) -> Iterator[str]:
    """Yield an error message for each setting with which Res-SRDiff cannot be built."""
    network = settings.network
    yield from unet_problems(settings)
    yield from multiple_of(
        "network.head_width", network.head_width, "network.groups", network.groups
    )


PIX2PIX = _baseline("pix2pix", "Pix2pix", _GAN_KEYS, is_adversarial=True)
CYCLEGAN = _baseline("cyclegan", "CycleGAN", (*_GAN_KEYS, "network.blocks"), is_adversarial=True)
SPSR = _baseline(
    "spsr",
    "SPSR",
    (*_GAN_KEYS, "network.blocks", "method.vgg19"),
    pretrained=lambda s: () if s.method.vgg19 else ("vgg16",),
    feature_network=_spsr_features,
    is_adversarial=True,
)
I2SB = _baseline("i2sb", "I²SB", _GUIDED_UNET_KEYS, problems=_i2sb_problems)
SWINIR = _baseline(
    "swinir",
    "SwinIR",
    (*_RESIDUAL_GROUP_KEYS, "network.heads"),
    problems=lambda s: multiple_of(
        "network.width", s.network.width, "network.heads", s.network.heads
    ),
)
SWINIR_NEIGHBOURS = _baseline(
    "swinir-neighbours",
    "SwinIR with neighbours",
    (*SWINIR.keys, *LPIPS_OF_SLABS),
    problems=SWINIR.problems,
    slabs=Slabs(
        MARGIN,
        reach=lambda network, _: SWIN_WINDOW * sum(network.depths) + len(network.depths) + 3,
        bytes_per_voxel=lambda network, factor: (
            4 * (12 * network.width + 3 * network.heads * SWIN_WINDOW**2 + 10 * math.prod(factor))
        ),
        keeps_flat_background=True,
        alignment=(SWIN_WINDOW, SWIN_WINDOW, 1),
    ),
)
MAMBAIR = _baseline("mambair", "MambaIR", _MAMBA_KEYS)
EMAMBA = _baseline(
    "emamba",
    "EMamba stand-in",
    _MAMBA_KEYS,
    problems=lambda s: multiple_of(
        "network.width × network.expansion", s.network.scan_width, "its heads", EMAMBA_HEADS
    ),
    caveats=["This is a reconstruction of SR-EMamba from its abstract, not the authors' model."],
)
RES_SRDIFF = _baseline(
    "res_srdiff",
    "Res-SRDiff",
    _GUIDED_UNET_KEYS,
    problems=_res_srdiff_problems,
    recipes={"prostate": "res_srdiff-prostate"},
)
BICUBIC = MethodSpec("bicubic", "Bicubic", spline_orders=(3, 3, 0))
TRICUBIC = MethodSpec("tricubic", "Tricubic", spline_orders=(3, 3, 3))
CEILING = MethodSpec("one-slice-ceiling", "One-slice ceiling", reads_truth=True)
PAPER_BASELINES = (PIX2PIX, CYCLEGAN, SPSR, I2SB, SWINIR, MAMBAIR, EMAMBA, RES_SRDIFF, BICUBIC)
ALL = (*PAPER_BASELINES, SWINIR_NEIGHBOURS, TRICUBIC)
