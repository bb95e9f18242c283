"""The method specs of srdbm's own models: the SR-DBM family and the any-spacing family.

The SR-DBM family has the paper's 2D diffusion bridge, and three models that work on slabs (3D
patches of adjacent slices). SR-DBM with neighbouring slices is a family of its own. The any-spacing
models accept scans of any slice thickness and spacing. The custom models wrap a network from a
plugin. The receptive fields and memory estimates of the 3D networks are here too.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from srdbm_dist.config.method_specs.spec import MethodSpec, ModelSettings, Slabs, multiple_of
from srdbm_dist.config.sections import NetworkConfig

MARGIN = 2  # LR voxels of extra context on every side of a 3D network's input
FINER_SLICES = 6  # the output slices of the any-spacing network per input slice

# Groups of setting keys that several methods read.
PIXEL_LOSS = ("method.l1_weight", "method.l1_smoothing", "method.lpips_weight")
LPIPS_OF_SLABS = ("method.lpips_axes", "method.lpips_stride")
UNET = ("network.width", "network.multipliers", "network.blocks", "network.groups")
STEPS = ("method.timesteps", "sample.steps")

_SHARED = (*PIXEL_LOSS, "network.kind", "method.terminal_share")
_BRIDGE = (*STEPS, "method.nu", "method.own_states")
_ATTENTION = ("network.heads", "network.head_width")
_CONTEXT = (
    *PIXEL_LOSS,
    *_BRIDGE,
    "method.terminal_share",
    "method.endpoint",
    "method.lpips_stride",
)
_SLAB_NET = (
    *("network.width", "network.blocks", "network.fine_width", "network.fine_blocks"),
    *("network.step_width", *LPIPS_OF_SLABS),
)
_LATER_STEPS = (*STEPS, "method.own_steps", "train.first_stage")

# The radius of the receptive field of the network for later steps, in voxels of its own grid.
_REFINER_REACH = 4


def unet_problems(settings: ModelSettings) -> Iterator[str]:
    """Yield an error message for each reason why `network.width` does not suit a U-Net."""
    network = settings.network
    yield from multiple_of("network.width", network.width, "network.groups", network.groups)
    yield from _time_embedding_problems(settings)


def _time_embedding_problems(settings: ModelSettings) -> list[str]:
    """Return an error message if `network.width` is odd, as the time embedding has two halves."""
    parts = "the time embedding's parts, sine and cosine"
    return multiple_of("network.width", settings.network.width, parts, 2)


def _gate_problems(settings: ModelSettings) -> Iterator[str]:
    """Yield an error message for each odd width, as gated blocks split their channels in two."""
    for key in ("width", "fine_width"):
        yield from multiple_of(
            f"network.{key}",
            getattr(settings.network, key),
            "the parts into which a gate splits it",
            2,
        )


def _later_step_problems(settings: ModelSettings) -> Iterator[str]:
    """Yield an error message if `method.timesteps` allows a two-stage bridge only one step."""
    if settings.method.timesteps < 2:
        yield "network.step_width needs a method.timesteps of 2 or more"


def fine_grid_factor(factor: Sequence[float]) -> list[int]:
    """Return the upsampling factor per axis from the LR grid to the slab network's finer grid.

    It is 2 along an axis whose total `factor` is even, and otherwise 1.
    """
    return [1 if times % 2 else 2 for times in factor]


def receptive_radius(network: NetworkConfig, factor: Sequence[float]) -> int:
    """Return the radius of the 3D slab network's receptive field, in LR voxels.

    The radius leaves out the first convolution, whose context is the input's margin.
    """
    return 2 * network.blocks + math.ceil(
        (2 * network.fine_blocks + 1) / min(fine_grid_factor(factor))
    )


def refiner_step_radius(factor: Sequence[float]) -> int:
    """Return the LR voxels that each later step of a two-stage bridge adds to its receptive field.

    The result is a radius, for a model with the upsampling `factor` along each axis.
    """
    return _REFINER_REACH // min(fine_grid_factor(factor))


def _is_one_stage(settings: ModelSettings) -> bool:
    """Return whether the settings select the slab network without a network for later steps."""
    return settings.network.kind == "slab" and not settings.network.step_width


def _bytes_per_voxel(network: NetworkConfig, factor: Sequence[float]) -> float:
    """Estimate the slab network's peak memory in prediction, in bytes per LR voxel in float32."""
    fine_width = max(network.fine_width, 2 * network.step_width)
    features = max(network.width, fine_width * math.prod(fine_grid_factor(factor)))
    return 4 * max(5 * features, 10 * math.prod(factor))


def _context_bytes_per_voxel(network: NetworkConfig, factor: Sequence[float]) -> float:
    """Estimate the peak memory of the U-Net with neighbouring slices, in bytes per LR voxel."""
    features = (network.blocks + 8) * network.width / 4
    return 4 * factor[0] * factor[1] * (features + 12 * factor[2] + 20)


def _any_spacing_reach(network: NetworkConfig, _: Sequence[float]) -> int:
    """Return the in-plane radius of the any-spacing network's receptive field, in output pixels."""
    convolutions_per_block = 2 if network.version == 1 else 1
    return 4 * convolutions_per_block * (network.blocks + network.fine_blocks + 1)


_SLABS = Slabs(MARGIN, receptive_radius, _bytes_per_voxel, keeps_flat_background=True)
_ANY_SPACING_SLABS = Slabs(
    MARGIN,
    reach=_any_spacing_reach,
    bytes_per_voxel=lambda network, ratio: (
        6 * network.fine_width + 32 * (6 + ratio[2]) + 8 * network.step_width
    ),
    step_reach=lambda _: 2 * _REFINER_REACH,
    keeps_flat_background=True,
    alignment=(4, 4, 1),
)

SLICE_BRIDGE = MethodSpec(
    "srdbm",
    "SR-DBM",
    (*_SHARED, *_BRIDGE, *UNET, *_ATTENTION),
    applies=lambda s: s.network.kind == "unet" and not s.network.name,
    problems=unet_problems,
    recipes={"published": "srdbm", "small": "srdbm-small"},
)
CUSTOM_BRIDGE = MethodSpec(
    "srdbm-custom",
    "SR-DBM with a custom network",
    (*_SHARED, *_BRIDGE, "network.name"),
    applies=lambda s: s.network.kind == "unet" and bool(s.network.name),
    recipes=SLICE_BRIDGE.recipes,
    family=SLICE_BRIDGE.name,
    requirement="network.kind=unet and a network.name",
)
CONTEXT_BRIDGE = MethodSpec(
    "srdbm-context",
    "SR-DBM with neighbours",
    (*_CONTEXT, "network.width", "network.multipliers", "network.blocks", *_ATTENTION),
    applies=lambda s: not s.network.name,
    problems=_time_embedding_problems,
    recipes={"published": "srdbm-context", "small": "srdbm-context-small"},
    slabs=Slabs(
        MARGIN,
        bytes_per_voxel=_context_bytes_per_voxel,
        keeps_flat_background=True,
        is_slicewise=True,
    ),
    predicts_scale=True,
)
CUSTOM_CONTEXT_BRIDGE = MethodSpec(
    "srdbm-context-custom",
    "SR-DBM with neighbours and a custom network",
    (*_CONTEXT, "network.name"),
    applies=lambda s: bool(s.network.name),
    recipes=CONTEXT_BRIDGE.recipes,
    slabs=Slabs(MARGIN, keeps_flat_background=True),
    predicts_scale=True,
    family=CONTEXT_BRIDGE.name,
    requirement="a network.name",
)
CUSTOM_REGRESSION = MethodSpec(
    "custom",
    "Custom 3D network",
    (*PIXEL_LOSS, *LPIPS_OF_SLABS, "method.endpoint", "network.name"),
    recipes={"published": "custom"},
    slabs=Slabs(MARGIN, keeps_flat_background=True),
    predicts_scale=True,
)
SLAB_REGRESSION = MethodSpec(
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
    slabs=replace(_SLABS, step_reach=refiner_step_radius),
)
ANY_SPACING = MethodSpec(
    "any-spacing",
    "Any-spacing regression",
    (*PIXEL_LOSS, *_SLAB_NET, "network.version"),
    applies=lambda s: not s.network.step_width,
    problems=_gate_problems,
    recipes={"published": "any-spacing-large", "small": "any-spacing"},
    slabs=_ANY_SPACING_SLABS,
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
    *(ANY_SPACING, ANY_SPACING_BRIDGE, CUSTOM_REGRESSION, CUSTOM_BRIDGE),
    *(CONTEXT_BRIDGE, CUSTOM_CONTEXT_BRIDGE),
)
