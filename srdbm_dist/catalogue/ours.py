"""The three models under method.name=srdbm, and the one for any spacing."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from srdbm_dist.catalogue.description import Description, Settings, Slabs, multiple_of

if TYPE_CHECKING:
    from srdbm_dist.config.schema import NetworkConfig

MARGIN = 2
FINER_SLICES = 6  # that the any-spacing network gives for each of its input
PIXEL_LOSS = ("method.l1_weight", "method.l1_smoothing", "method.lpips_weight")
UNET = ("network.width", "network.multipliers", "network.blocks", "network.groups")
STEPS = ("method.timesteps", "sample.steps")

_SHARED = (*PIXEL_LOSS, "network.kind", "method.terminal_share")
_BRIDGE = (*STEPS, "method.nu", "method.own_states")
_SLAB_NET = ("network.width", "network.blocks", "network.fine_width", "network.fine_blocks")


def unet_problems(settings: Settings) -> Iterator[str]:
    width = "network.width", settings.network.width
    yield from multiple_of(*width, "network.groups", settings.network.groups)
    yield from multiple_of(*width, "the sines and cosines of a time code", 2)


def _gate_problems(settings: Settings) -> Iterator[str]:
    for key in ("width", "fine_width"):
        yield from multiple_of(
            f"network.{key}", getattr(settings.network, key), "its two halves", 2
        )


def first_factor(factor: Sequence[float]) -> list[int]:
    """From the LR grid to the slab network's finer one."""
    return [1 if times % 2 else 2 for times in factor]


def reach(network: "NetworkConfig", factor: Sequence[float]) -> int:
    return 2 * network.blocks + math.ceil((2 * network.fine_blocks + 1) / min(first_factor(factor)))


def _bytes_per_voxel(network: "NetworkConfig", factor: Sequence[float]) -> float:
    """What prediction holds at once, if all of it were float32."""
    features = max(network.width, network.fine_width * math.prod(first_factor(factor)))
    return 4 * max(5 * features, 10 * math.prod(factor))


SLICE_BRIDGE = Description(
    "srdbm",
    "SR-DBM",
    (*_SHARED, *_BRIDGE, *UNET, "network.heads", "network.head_width"),
    applies=lambda s: s.network.kind == "unet",
    problems=unet_problems,
    recipes={"published": "srdbm", "small": "srdbm-small"},
)
SLAB_REGRESSION = Description(
    "srdbm",
    "3D regression",
    (*_SHARED, *_SLAB_NET, "method.endpoint"),
    applies=lambda s: s.network.kind == "slab" and s.method.terminal_share == 1,
    slabs=Slabs(MARGIN, reach, _bytes_per_voxel, keeps_flat_background=True),
    predicts_scale=True,
)
SLAB_BRIDGE = replace(
    SLAB_REGRESSION,
    label="3D bridge",
    keys=(*SLAB_REGRESSION.keys, *_BRIDGE),
    applies=lambda s: s.network.kind == "slab" and s.method.terminal_share < 1,
)
ANY_SPACING = Description(
    "any-spacing",
    "Any-spacing regression",
    (*PIXEL_LOSS, *_SLAB_NET),
    problems=_gate_problems,
    recipes={"published": "any-spacing-large", "small": "any-spacing"},
    slabs=Slabs(
        MARGIN,
        reach=lambda network, _: 8 * (network.blocks + network.fine_blocks + 1),
        bytes_per_voxel=lambda network, ratio: 6 * network.fine_width + 32 * (6 + ratio[2]),
        keeps_flat_background=True,
        alignment=(4, 4, 1),
    ),
    takes_any_geometry=True,
    draws_acquisitions=True,
    predicts_scale=True,
)
ALL = (SLICE_BRIDGE, SLAB_BRIDGE, SLAB_REGRESSION, ANY_SPACING)
