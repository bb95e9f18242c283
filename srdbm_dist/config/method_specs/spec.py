"""The `MethodSpec` class, which holds what is known about a method without building its network."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, Protocol

from srdbm_dist.config.sections import MethodConfig, NetworkConfig

Backbone = Literal["alexnet", "vgg16"]

# The keys that every trained method, every 3D method and every 2D method reads, in that order.
_READ_BY_NETWORKS = (
    *("method.name", "method.clip", "method.uncertainty", "method.losses"),
    *("sample.flips", "sample.consistent", "sample.precision"),
)
_READ_FOR_SLABS = ("train.crop_depth", "sample.memory_gb")
_READ_FOR_SLICES = ("train.predict_in_tiles", "sample.batch", "sample.tile")
_READ_BY_SOME = (*_READ_FOR_SLABS, *_READ_FOR_SLICES, "train.first_stage")


class ModelSettings(Protocol):
    """Any object with `method` and `network` settings: a config, or a trained model's card."""

    @property
    def method(self) -> MethodConfig:
        """The settings that select the method and its losses."""
        ...

    @property
    def network(self) -> NetworkConfig:
        """The settings of the network's architecture and size."""
        ...

    @property
    def plugin_specs(self) -> Sequence["MethodSpec"]:
        """The specs of the methods that the plugins of the config or the model register."""
        ...


@dataclass(frozen=True)
class Slabs:
    """The context and memory that a 3D method needs, from which prediction plans its tiles.

    A slab is a 3D patch of adjacent slices. All lengths are in LR voxels. The functions receive
    `ratio`, the size of an LR voxel in HR voxels along each axis, with the through-plane axis last.

    Attributes:
        margin: The extra context that the network's input has on every side of the region that the
            network restores.
        reach: A function of the network settings and `ratio`. It gives the radius of one sampling
            step's receptive field, beyond `margin`. None means that the radius is unknown. The
            method then predicts in overlapping windows of the size of its training patches.
        bytes_per_voxel: A function of the network settings and `ratio`. It gives the peak memory of
            prediction in bytes per LR voxel of a tile.
        step_reach: A function of `ratio`. It gives the radius that each sampling step after the
            first adds, if that is less than `reach`. None means `reach` for every step.
        keeps_flat_background: Whether the method leaves regions of constant intensity unchanged, so
            that prediction can skip masked background.
        alignment: Along each axis, a tile must start at a multiple of this number.
        is_slicewise: Whether the result for each LR slice depends only on that slice and on the
            `margin` slices to either side. The method then predicts batches of whole LR slices,
            and needs no `reach`.
    """

    margin: int
    reach: Callable[[NetworkConfig, Sequence[float]], int] | None = None
    bytes_per_voxel: Callable[[NetworkConfig, Sequence[float]], float] = lambda _, ratio: (
        1000 * math.prod(ratio)
    )
    step_reach: Callable[[Sequence[float]], int] | None = None
    keeps_flat_background: bool = False
    alignment: Sequence[int] = (1, 1, 1)
    is_slicewise: bool = False

    def halo(self, network: NetworkConfig, ratio: Sequence[float], steps: int) -> int:
        """Return the context, in LR voxels per side, that a tile needs to be predicted exactly.

        This is the radius of the receptive field over all sampling steps, beyond `margin`.

        Args:
            network: The network's settings.
            ratio: The size of an LR voxel in HR voxels along each axis.
            steps: The number of sampling steps.
        """
        assert self.reach
        first = self.reach(network, ratio)
        return first + (steps - 1) * (self.step_reach(ratio) if self.step_reach else first)


@dataclass(frozen=True, eq=False)
class MethodSpec:
    """The facts about a super-resolution method that are known without building its network.

    The spec lets settings be checked, and jobs be planned, without importing torch. To add a
    method, build a spec, make it the `description` attribute of a `Method` subclass, and pass that
    class to `register_method`. Every field that is a function receives a config or a model card.

    Attributes:
        name: The value of `method.name` that selects the method.
        label: The method's name in reports and messages.
        keys: The dotted `method`, `network` and `sample` keys that the method reads, beyond those
            that every 2D or every 3D method reads, and `train.first_stage` if it reads that key.
            Setting any other such key gets a warning.
        applies: A function that says whether the settings select this model among the models of its
            `family`.
        problems: A function that gives a message for each reason why the method cannot be built
            with the settings. Any message makes the config invalid.
        recipes: The name of the method's preset for each variant, such as "small". The preset
            supplies the network and optimiser when a user switches to this method. Unless the
            mapping is empty, it must have "published", which is the fallback.
        pretrained: A function that names the pretrained networks that training needs, besides the
            AlexNet of the LPIPS loss.
        feature_network: A function that gives the name, for reports, of the network in the method's
            feature loss, or None if there is no such loss.
        caveats: Sentences that every evaluation of the method shows as warnings.
        slabs: For a method that takes slabs (3D patches of adjacent slices), how a volume is tiled.
            None means that the method takes single 2D slices.
        takes_any_geometry: Whether a trained model accepts any LR and HR grids, as opposed to only
            the factor that it was trained on.
        draws_acquisitions: Whether the method trains on randomly simulated acquisitions, as set in
            the `acquisition` section. Its input is then the LR slices, resampled in-plane to the HR
            image's pixels.
        predicts_scale: Whether the network can predict the size of its error, as
            `method.uncertainty=scale` needs.
        is_adversarial: Whether the method trains a discriminator too. It then needs
            `train.engine=ddp`.
        spline_orders: For an interpolation, which has no network, the spline's order along each
            axis, with the through-plane axis last. Empty for other methods.
        reads_truth: Whether the result is computed from the true HR image. Such a spec describes an
            upper bound for evaluations, not a usable method.
        family: The `method.name` that covers this model and its relatives, among which `applies`
            chooses. None means that the family's name is `name`.
        requirement: What `applies` asks of the settings, in words, for error messages.
        recipe_overrides: Settings, by dotted key, that are applied on top of the `recipes` preset.
    """

    name: str
    label: str
    keys: Sequence[str] = ()
    applies: Callable[[ModelSettings], bool] = lambda _: True
    problems: Callable[[ModelSettings], Iterable[str]] = lambda _: ()
    recipes: Mapping[str, str] = field(default_factory=dict)
    pretrained: Callable[[ModelSettings], Iterable[Backbone]] = lambda _: ()
    feature_network: Callable[[ModelSettings], str | None] = lambda _: None
    caveats: Sequence[str] = ()
    slabs: Slabs | None = None
    takes_any_geometry: bool = False
    draws_acquisitions: bool = False
    predicts_scale: bool = False
    is_adversarial: bool = False
    spline_orders: Sequence[int] = ()
    reads_truth: bool = False
    family: str | None = None
    requirement: str = ""
    recipe_overrides: Mapping[str, object] = field(default_factory=dict)

    @property
    def family_name(self) -> str:
        """The `method.name` shared with related models, or else this model's own name."""
        return self.family or self.name

    @property
    def sees(self) -> Literal["slice", "slab"]:
        """The method's input: "slice" for one LR slice, or "slab" if it has the neighbours too."""
        return "slab" if self.slabs or any(self.spline_orders[2:]) else "slice"

    @property
    def is_slicewise(self) -> bool:
        """Whether the method takes slabs, but predicts each of their LR slices separately."""
        return bool(self.slabs and self.slabs.is_slicewise)

    @property
    def has_intervals_by_steps(self) -> bool:
        """Whether the method's intervals are calibrated for several numbers of sampling steps."""
        return self.predicts_scale and self.reads("sample.steps")

    @property
    def predicts_in_windows(self) -> bool:
        """Whether the method is 3D with an unknown receptive field, so that it needs windows."""
        return bool(self.slabs and not (self.slabs.reach or self.is_slicewise))

    def reads(self, key: str) -> bool:
        """Return whether the method uses the setting with this dotted key, such as "method.nu".

        Keys that do not depend on the method, such as "train.lr", always count as used.
        """
        if key.startswith("network.options"):  # loading refuses any option that nothing takes
            return True
        if key.startswith("method.losses."):
            key = "method.losses"
        if key in ("sample.batch", "sample.memory_gb") and self.slabs and not self.slabs.reach:
            return key == "sample.batch"
        if key.startswith("acquisition.") or (key == "train.shifts" and self.draws_acquisitions):
            return self.draws_acquisitions and key != "train.shifts"
        if key.startswith(("method.", "network.", "sample.")) or key in _READ_BY_SOME:
            common = (*_READ_BY_NETWORKS, *(_READ_FOR_SLABS if self.slabs else _READ_FOR_SLICES))
            has_network = not (self.spline_orders or self.reads_truth)
            return key in (*self.keys, "sample.device", *(common if has_network else ()))
        return True

    def backbones(self, settings: ModelSettings) -> list[Backbone]:
        """List the pretrained networks whose weights must be cached before the method trains."""
        others = self.pretrained(settings)
        return ["alexnet", *others] if self.trains_on_lpips(settings) else [*others]

    def trains_on_lpips(self, settings: ModelSettings) -> bool:
        """Return whether the method's training loss includes LPIPS under these settings."""
        is_own_loss = self.reads("method.lpips_weight") and settings.method.lpips_weight > 0
        return is_own_loss or bool(settings.method.losses.get("lpips"))


def multiple_of(name: str, size: int, other: str, divisor: int) -> list[str]:
    """Check that one size is a multiple of another, and return a list of zero or one messages.

    Args:
        name: What the message calls `size`, such as "network.width".
        size: The number to check.
        other: What the message calls `divisor`, such as "network.heads".
        divisor: The number that must divide `size`.
    """
    return [f"{name} ({size}) must be a multiple of {other} ({divisor})"] if size % divisor else []
