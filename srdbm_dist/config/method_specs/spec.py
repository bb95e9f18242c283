"""All that is known of a method without building it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

from srdbm_dist.config.sections import MethodConfig, NetworkConfig

Backbone = Literal["alexnet", "vgg16"]

_READ_BY_NETWORKS = (
    *("method.name", "method.clip", "method.uncertainty"),
    *("sample.flips", "sample.consistent", "sample.precision"),
)
_READ_FOR_SLABS = ("train.crop_depth", "sample.memory_gb")
_READ_FOR_SLICES = ("train.predict_in_tiles", "sample.batch", "sample.tile")
_READ_BY_SOME = (*_READ_FOR_SLABS, *_READ_FOR_SLICES, "train.first_stage")


class Settings(Protocol):
    """A config, or a model's card."""

    @property
    def method(self) -> MethodConfig: ...

    @property
    def network(self) -> NetworkConfig: ...


@dataclass(frozen=True)
class Slabs:
    """How a 3D method is tiled, in LR voxels. The functions also get the grids' ratios."""

    margin: int  # of context in its input, on every side of what it restores
    reach: Callable[[NetworkConfig, Sequence[float]], int]  # of one step, beyond the margin
    bytes_per_voxel: Callable[[NetworkConfig, Sequence[float]], float]
    step_reach: Callable[[Sequence[float]], int] | None = None  # of a later one, if that is less
    keeps_flat_background: bool = False  # so that tiles can leave it out
    alignment: Sequence[int] = (1, 1, 1)  # a tile starts at a multiple of these

    def halo(self, network: NetworkConfig, ratio: Sequence[float], steps: int) -> int:
        first = self.reach(network, ratio)
        return first + (steps - 1) * (self.step_reach(ratio) if self.step_reach else first)


@dataclass(frozen=True, eq=False)
class Description:
    name: str  # as in method.name
    label: str
    keys: Sequence[str] = ()  # beyond those that every method of its kind reads
    applies: Callable[[Settings], bool] = lambda _: True
    problems: Callable[[Settings], Iterable[str]] = lambda _: ()
    recipes: Mapping[str, str] = field(default_factory=dict)  # its preset for each variant
    pretrained: Callable[[Settings], Iterable[Backbone]] = lambda _: ()  # besides LPIPS
    feature_network: Callable[[Settings], str | None] = lambda _: None  # as reports name it
    caveats: Sequence[str] = ()
    slabs: Slabs | None = None  # or it takes slices
    takes_any_geometry: bool = False  # or only the factor that it was trained on
    # It trains on drawn acquisitions, and takes the LR slices on the HR image's pixels.
    draws_acquisitions: bool = False
    predicts_scale: bool = False
    is_adversarial: bool = False
    spline_orders: Sequence[int] = ()  # of an interpolation, which has no network
    reads_truth: bool = False  # so it is a bound for evaluations, and no method
    # The method.name that covers this model and its relatives, among which `applies` chooses.
    family: str | None = None
    requirement: str = ""  # what `applies` asks of the settings, in words
    recipe_overrides: Mapping[str, object] = field(default_factory=dict)  # on top of `recipes`

    @property
    def family_name(self) -> str:
        """The method.name that this model shares with its relatives, or else its own name."""
        return self.family or self.name

    @property
    def sees(self) -> Literal["slice", "slab"]:
        """Whether it is given one LR slice, or its neighbours too."""
        return "slab" if self.slabs or any(self.spline_orders[2:]) else "slice"

    def reads(self, key: str) -> bool:
        if key.startswith("acquisition.") or (key == "train.shifts" and self.draws_acquisitions):
            return self.draws_acquisitions and key != "train.shifts"
        if key.startswith(("method.", "network.", "sample.")) or key in _READ_BY_SOME:
            usual = (*_READ_BY_NETWORKS, *(_READ_FOR_SLABS if self.slabs else _READ_FOR_SLICES))
            has_network = not (self.spline_orders or self.reads_truth)
            return key in (*self.keys, "sample.device", *(usual if has_network else ()))
        return True

    def backbones(self, settings: Settings) -> list[Backbone]:
        """The cached weights that training needs."""
        others = self.pretrained(settings)
        return ["alexnet", *others] if self.trains_on_lpips(settings) else [*others]

    def trains_on_lpips(self, settings: Settings) -> bool:
        return self.reads("method.lpips_weight") and settings.method.lpips_weight > 0


def multiple_of(name: str, size: int, other: str, divisor: int) -> list[str]:
    """The problem, if there is one."""
    return [f"{name} ({size}) must be a multiple of {other} ({divisor})"] if size % divisor else []
