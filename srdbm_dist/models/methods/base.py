"""The `Method` base class, through which training and prediction use a super-resolution method.

All images are normalised so that the intensity window (the range between two percentiles of the LR
scan) maps to [-1, 1].
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from torch import Tensor, nn
from torch.nn import functional as F

from srdbm_dist.config.method_specs import MethodSpec
from srdbm_dist.config.plugins.importing import PluginError, explain_plugin_errors
from srdbm_dist.config.plugins.options import convert_options
from srdbm_dist.config.plugins.registry import RegisteredNetwork, Registry
from srdbm_dist.config.sections import MethodConfig, NetworkConfig
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.imaging.regions import Region, crop_to_region
from srdbm_dist.metrics.lpips import Lpips
from srdbm_dist.models.methods.batches import Batch

# The names of a method's networks.
GENERATOR = "generator"
DISCRIMINATOR = "discriminator"
PERCEPTUAL = "lpips"

Network = Callable[..., Tensor]
Networks = Mapping[str, Network]
Terms = dict[str, Tensor]  # scalar losses by name


class Restored(NamedTuple):
    """A method's prediction for a batch: the HR images and an optional error estimate per voxel.

    Attributes:
        image: The predicted images, shaped like the batch's "hr": (batch, 1, H, W) for slices, or
            (batch, 1, X, Y, Z) for slabs.
        scale: The predicted 90th percentile of each voxel's absolute error, with the shape and
            units of `image`. None if the method does not predict its error.
    """

    image: Tensor
    scale: Tensor | None = None


class Method(ABC):
    """The base class of trainable super-resolution methods: their networks, losses and prediction.

    A method holds no weights. It builds networks, which the training engine or the loaded model
    owns and passes back to `losses` and `restore`. It works either on 2D slices or on slabs (3D
    patches of adjacent slices), as its `description` says. `Batch` gives the tensors' shapes.

    To add a method, set `description`, implement `build_generator` and `losses`, and pass the class
    to `register_method`. Override `restore` too, unless the generator maps an enlarged LR slice
    directly to the HR slice.

    Training must not depend on the number of ranks, and must resume exactly. So take all random
    numbers from `draw`, and use no layer or loss that mixes the samples of a batch.

    Args:
        config: The `method` settings.
        network: The `network` settings.

    Attributes:
        description: The `MethodSpec`, with the method's name, label and the settings that it reads.
        varies_within_slice: Whether a slice method can predict different images for the HR slices
            within one LR slice. If False, one prediction is computed and used for all of them.
        is_paired: Whether "lr" and "hr" of a training sample show the same slice. If False, they
            come from unrelated slices.
        generator_prefix: The prefix of the exported generator's keys in the state dict of the
            network named `GENERATOR`, such as "to_hr.". Empty if that whole network is exported.
        config: The `method` settings.
        network: The `network` settings (not a network).
        memory: Tensors besides the networks' weights that checkpoints save and restore. Add the
            keys in `__init__`, and update the values in `end_step`.
        registry: The registered networks and losses. It is set after `__init__`.
        window: The shape in HR voxels of the patches of a 3D method whose receptive field is
            unknown, and otherwise None. It is set after `__init__`.

    Example:
        >>> class Sharpener(Method):
        ...     description = MethodSpec("sharpener", "Sharpener", keys=("method.l1_weight",))
        ...
        ...     def build_generator(self, trained_on):
        ...         return nn.Conv2d(1, 1, 5, padding=2)
        ...
        ...     def losses(self, part, networks, batch):
        ...         prediction = self.restore(networks[part], batch, steps=1)
        ...         return pixel_losses(self.config, networks, batch, prediction)
        >>> register_method(Sharpener)
    """

    description: ClassVar[MethodSpec]
    varies_within_slice = False
    is_paired = True
    generator_prefix = ""
    registry = Registry()
    window: tuple[int, int, int] | None = None

    def __init__(self, config: MethodConfig, network: NetworkConfig) -> None:
        self.config, self.network = config, network
        self.memory: dict[str, Tensor] = {}

    @property
    def has_user_networks(self) -> bool:
        """Whether a user wrote the networks, so that nothing is known about their layers."""
        return bool(self.network.name) or not type(self).__module__.startswith("srdbm_dist.")

    @abstractmethod
    def build_generator(self, trained_on: Degradation) -> nn.Module:
        """Build the untrained network that predicts HR images.

        Training exports this network's weights, and prediction passes the network to `restore`.

        Args:
            trained_on: The degradation (factor and kernel) of the training data, for networks whose
                architecture depends on it.

        Returns:
            A newly initialised network.
        """

    def build_networks(self, trained_on: Degradation) -> dict[str, nn.Module]:
        """Build all networks that the method trains, which by default is only the generator.

        Args:
            trained_on: The degradation (factor and kernel) of the training data.

        Returns:
            The networks by name, one of which must be `GENERATOR`. Each gets its own optimiser, and
            within a training step they are updated in this order.
        """
        return {GENERATOR: self.build_generator(trained_on)}

    def build_named_network(self, in_channels: int, out_channels: int) -> nn.Module:
        """Build the registered network that `network.name` selects, with `network.options`.

        A method that calls this must have "network.name" among the `keys` of its spec.

        Args:
            in_channels: The number of channels of the network's input.
            out_channels: The number of channels of the network's output.

        Returns:
            A newly initialised network.

        Raises:
            PluginError: A `UserError`, if the network's function fails or returns no module.
        """
        build, subject = self._named_network().build, f"the network {self.network.name}"
        options = convert_options(build, subject, self.network.options)
        with explain_plugin_errors(f"Building {subject} failed", build):
            network = build(in_channels, out_channels, **options)
        if not isinstance(network, nn.Module):
            kind = type(network).__name__
            raise PluginError(f"Building {subject} gave {kind}. Return a torch.nn.Module.", build)
        return network

    def call_named_network(
        self, network: Network, out_channels: int, images: Tensor, *others: Tensor
    ) -> Tensor:
        """Call the network from `build_named_network`, padding the images if it asks for that.

        Args:
            network: The network, as `losses` or `restore` receives it.
            out_channels: The number of channels that the output must have.
            images: The input, of shape (batch, channels, H, W) or (batch, channels, X, Y, Z).
            *others: Further arguments for the network.

        Returns:
            The output, with the height, width and depth of `images`.

        Raises:
            PluginError: A `UserError`, if the network's output has another shape.
        """
        registered, sides = self._named_network(), images.shape[2:]
        if any(extra := [-side % registered.multiple_of for side in sides]):
            images = F.pad(images, [n for more in extra[::-1] for n in (0, more)], "replicate")
        # A first layer that works in place would change the image to which the residual is added.
        output = network(images.clone(), *others)
        if output.shape != (expected := (len(images), out_channels, *images.shape[2:])):
            if output.ndim != len(expected):
                cure = "Return one image for each sample, as without deep supervision."
            elif output.shape[1] != out_channels:
                cure = "Give its last layer as many channels as the argument out_channels says."
            else:
                cure = (
                    "It must neither crop nor enlarge its input. If it needs sides that divide by "
                    "a number, give that to register_network as multiple_of."
                )
            raise PluginError(
                f"The network {self.network.name} returned the shape {tuple(output.shape)} for an "
                f"input of shape {tuple(images.shape)}, but must return {expected}. {cure}",
                registered.build,
            )
        return output[tuple(map(slice, (*output.shape[:2], *sides)))]

    def _named_network(self) -> RegisteredNetwork:
        """Return the registered network that `network.name` selects."""
        if not self.network.name:
            raise UserError(f"{self.description.label} needs a network. Set network.name.")
        return self.registry.networks[self.network.name]

    def build_frozen(self) -> dict[str, nn.Module]:
        """Build the pretrained networks that the losses use and that are never trained.

        Returns:
            The networks by name. By default, this is LPIPS under the name `PERCEPTUAL` if the
            method reads `method.lpips_weight` and that weight is not zero, and otherwise nothing.
        """
        uses_lpips = self.config.lpips_weight and self.description.reads("method.lpips_weight")
        return {PERCEPTUAL: Lpips()} if uses_lpips else {}

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Sample the random values, such as a time or noise, that one training sample needs.

        Args:
            rng: A generator that depends only on the seed and the sample's position in training.
            shape: The shape of the sample's "hr", without the batch axis: (1, H, W) or (1, X, Y,
                Z).

        Returns:
            Arrays by name, none by default. `losses` finds each in the batch under the same name,
            stacked along a new first axis.
        """
        return {}

    @abstractmethod
    def losses(self, part: str, networks: Networks, batch: Batch) -> Terms:
        """Compute the training loss of one of the method's networks on a batch.

        Each sample's loss must depend on that sample alone, or training would depend on how batches
        are split among ranks and accumulation steps.

        Args:
            part: The name of the network that is being updated, as in `build_networks`.
            networks: All trained and pretrained networks by name. Only `networks[part]` is updated
                from this loss.
            batch: The training samples, with the arrays from `draw`. Tensors that this call adds to
                the batch are available to the networks that are updated later in the same step.

        Returns:
            Scalar tensors by name, each a mean over the batch. "loss" is minimised, and the others
            are only logged.
        """

    def end_step(self, gather: Callable[[Any], list[Any]]) -> None:  # noqa: B027
        """Update the method's checkpointed state, `memory`, after each training step.

        The default does nothing. An override must leave the same state on every rank.

        Args:
            gather: A collective call that takes one value on each rank, and returns the list of all
                ranks' values.
        """

    def distinct_slices(
        self, volume: Geometry, wanted: Sequence[int] | None = None
    ) -> tuple[list[int], np.ndarray]:
        """Return which HR slices a slice method must compute to produce the requested ones.

        Unless `varies_within_slice` is set, the HR slices within one LR slice share a prediction,
        so only the first of them is computed.

        Args:
            volume: The geometry of the whole volume.
            wanted: The indices of the requested HR slices. By default, all slices.

        Returns:
            The sorted indices of the HR slices to compute, and an array that gives each requested
            slice's position in that list.
        """
        indices = np.array(range(volume.hr_shape[2]) if wanted is None else wanted, np.int64)
        if not self.varies_within_slice:
            indices -= indices % volume.degradation.factor[2]
        distinct, positions = np.unique(indices, return_inverse=True)
        return distinct.tolist(), positions

    def restore(self, generator: Network, batch: Batch, steps: int) -> Restored:
        """Predict the HR images for a batch of LR inputs.

        The default suits slice methods: it calls the generator once on the LR slice, enlarged by
        nearest neighbour. Slab methods must override it.

        Args:
            generator: The network from `build_generator`.
            batch: The LR inputs and their geometries. In prediction there is no "hr".
            steps: The number of sampling steps, which one-pass methods ignore.

        Returns:
            The predicted images, with their error scale if the method predicts one.
        """
        return Restored(generator(batch.enlarged()))

    def restore_part(
        self, generator: Network, batch: Batch, steps: int, lr: Region, hr: Region
    ) -> Restored:
        """Predict the HR voxels of one region of a slab, using the rest of the slab as context.

        Tiled prediction calls this for each tile. The default restores the whole slab and crops the
        result. An override can save work by skipping voxels outside the region.

        Args:
            generator: The network from `build_generator`.
            batch: The LR slabs and their geometries.
            steps: The number of sampling steps.
            lr: The region in LR voxels, counted from the first voxel inside the slab's margin.
            hr: The same region in HR voxels.

        Returns:
            The prediction for the region `hr`.
        """
        image, scale = self.restore(generator, batch, steps)
        return Restored(
            crop_to_region(image, hr), None if scale is None else crop_to_region(scale, hr)
        )
