"""The models under method.name=srdbm, and those for any spacing."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from srdbm_dist.config.method_specs.spec import Description, Settings, Slabs, multiple_of
from srdbm_dist.config.sections import NetworkConfig

MARGIN = 2
FINER_SLICES = 6  # that the any-spacing network gives for each of its input
PIXEL_LOSS = ("method.l1_weight", "method.l1_smoothing", "method.lpips_weight")
LPIPS_OF_SLABS = ("method.lpips_axes", "method.lpips_stride")
UNET = ("network.width", "network.multipliers", "network.blocks", "network.groups")
STEPS = ("method.timesteps", "sample.steps")

_SHARED = (*PIXEL_LOSS, "network.kind", "method.terminal_share")
_BRIDGE = (*STEPS, "method.nu", "method.own_states")
_SLAB_NET = (
    *("network.width", "network.blocks", "network.fine_width", "network.fine_blocks"),
    *("network.step_width", *LPIPS_OF_SLABS),
)
_LATER_STEPS = (*STEPS, "method.own_steps", "train.first_stage")
_REFINER_REACH = 4  # on its own grid


def unet_problems(settings: Settings) -> Iterator[str]:
    width = "network.width", settings.network.width
    yield from multiple_of(*width, "network.groups", settings.network.groups)
    yield from multiple_of(*width, "the sines and cosines of a time code", 2)


def _gate_problems(settings: Settings) -> Iterator[str]:
    for key in ("width", "fine_width"):
        yield from multiple_of(
            f"network.{key}", getattr(settings.network, key), "its two halves", 2
        )


def _later_step_problems(settings: Settings) -> Iterator[str]:
    if settings.method.timesteps < 2:
        yield "network.step_width needs a method.timesteps of 2 or more"


def first_factor(factor: Sequence[float]) -> list[int]:
    """From the LR grid to the slab network's finer one."""
    return [1 if times % 2 else 2 for times in factor]


def reach(network: NetworkConfig, factor: Sequence[float]) -> int:
    return 2 * network.blocks + math.ceil((2 * network.fine_blocks + 1) / min(first_factor(factor)))


def step_reach(factor: Sequence[float]) -> int:
    return _REFINER_REACH // min(first_factor(factor))


def _is_one_stage(settings: Settings) -> bool:
    return settings.network.kind == "slab" and not settings.network.step_width


def _bytes_per_voxel(network: NetworkConfig, factor: Sequence[float]) -> float:
    """What prediction holds at once, if all of it were float32."""
    fine_width = max(network.fine_width, 2 * network.step_width)
    features = max(network.width, fine_width * math.prod(first_factor(factor)))
    return 4 * max(5 * features, 10 * math.prod(factor))


_SLABS = Slabs(MARGIN, reach, _bytes_per_voxel, keeps_flat_background=True)
_SPACED_SLABS = Slabs(
    MARGIN,
    reach=lambda network, _: 8 * (network.blocks + network.fine_blocks + 1),
    bytes_per_voxel=lambda network, ratio: (
        6 * network.fine_width + 32 * (6 + ratio[2]) + 8 * network.step_width
    ),
    step_reach=lambda _: 2 * _REFINER_REACH,
    keeps_flat_background=True,
    alignment=(4, 4, 1),
)

SLICE_BRIDGE = Description(
    "srdbm",
    "SR-DBM",
    (*_SHARED, *_BRIDGE, *UNET, "network.heads", "network.head_width"),
    applies=lambda s: s.network.kind == "unet",
    problems=unet_problems,
    recipes={"published": "srdbm", "small": "srdbm-small"},
)
SLAB_REGRESSION = Description(
    "regression-3d",
    "3D regression",
    (*_SHARED, *_SLAB_NET, "method.endpoint"),
    applies=lambda s: _is_one_stage(s) and s.method.terminal_share == 1,
    recipes={"published": "fast-large", "small": "fast"},
    slabs=_SLABS,
    predicts_scale=True,
    family=SLICE_BRIDGE.name,
    requirement="network.kind=slab, network.step_width=0 and method.terminal_share=1",
)
SLAB_BRIDGE = replace(
    SLAB_REGRESSION,
    name="bridge-3d",
    label="3D bridge",
    requirement="network.kind=slab, network.step_width=0 and a method.terminal_share below 1",
    recipe_overrides={"method.terminal_share": 0.5, "sample.steps": 10},
    keys=(*SLAB_REGRESSION.keys, *_BRIDGE),
    applies=lambda s: _is_one_stage(s) and s.method.terminal_share < 1,
)
TWO_STAGE_BRIDGE = replace(
    SLAB_REGRESSION,
    name="two-stage-bridge",
    label="Two-stage 3D bridge",
    requirement="network.kind=slab and a network.step_width above 0",
    recipes={"published": "bridge-large", "small": "bridge"},
    keys=(*PIXEL_LOSS, *_SLAB_NET, *_LATER_STEPS, "network.kind", "method.endpoint"),
    applies=lambda s: s.network.kind == "slab" and s.network.step_width > 0,
    problems=_later_step_problems,
    slabs=replace(_SLABS, step_reach=step_reach),
)
ANY_SPACING = Description(
    "any-spacing",
    "Any-spacing regression",
    (*PIXEL_LOSS, *_SLAB_NET),
    applies=lambda s: not s.network.step_width,
    problems=_gate_problems,
    recipes={"published": "any-spacing-large", "small": "any-spacing"},
    slabs=_SPACED_SLABS,
    takes_any_geometry=True,
    draws_acquisitions=True,
    predicts_scale=True,
)
ANY_SPACING_BRIDGE = replace(
    ANY_SPACING,
    name="any-spacing-bridge",
    label="Any-spacing bridge",
    family=ANY_SPACING.name,
    requirement="a network.step_width above 0",
    recipes={"published": "any-spacing-bridge"},
    keys=(*ANY_SPACING.keys, *_LATER_STEPS),
    applies=lambda s: s.network.step_width > 0,
    problems=lambda s: (*_gate_problems(s), *_later_step_problems(s)),
)
ALL = (
    *(SLICE_BRIDGE, SLAB_BRIDGE, SLAB_REGRESSION, TWO_STAGE_BRIDGE),
    *(ANY_SPACING, ANY_SPACING_BRIDGE),
)
