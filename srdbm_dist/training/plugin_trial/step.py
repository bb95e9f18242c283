"""A trial of a user's losses, network and method on synthetic data, before any job starts.

The trial runs on the CPU in float32, with one more pass for mixed precision. It raises a
`PluginError` for code that cannot train or would give wrong results, and returns a warning for code
that is unlikely to learn, or that makes a run less reproducible.
"""

import copy
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from srdbm_dist.config.plugins.importing import (
    PluginError,
    explain_plugin_errors,
    with_place,
)
from srdbm_dist.config.plugins.registry import BUILT_IN_NAMES
from srdbm_dist.config.schema import Config
from srdbm_dist.errors import brief
from srdbm_dist.imaging.degradation import Degradation
from srdbm_dist.inference.trained_model import TrainedModel
from srdbm_dist.models.factory import build_method
from srdbm_dist.models.methods.base import GENERATOR, Method
from srdbm_dist.models.methods.batches import Batch, Example
from srdbm_dist.models.methods.losses import EXTRA_LOSS_PREFIX, build_extra_losses
from srdbm_dist.models.runtime.precision import (
    Float32Kernels,
    MixedPrecision,
    choose_dtype,
    dtype_name,
)
from srdbm_dist.training.datasets.synthetic import (
    synthetic_example,
    synthetic_volume,
    training_patch,
)
from srdbm_dist.training.engine.trainer import build_seeded_networks
from srdbm_dist.training.plugin_trial.layers import find_layer_fault, layer_warnings
from srdbm_dist.training.plugin_trial.losses import (
    NOT_FINITE_ADVICE,
    PLACEMENT_EFFECT,
    are_close,
    try_loss,
)

_CPU = torch.device("cpu")
# The autograd nodes of the activations that give no negative value.
_NON_NEGATIVE = ("ReluBackward", "SigmoidBackward", "SoftplusBackward")


def try_plugins(config: Config) -> list[str]:
    """Take a trial step with each piece of the user's code that a config trains with.

    Returns:
        Warnings about results that depend on the placement, and about settings without effect.

    Raises:
        PluginError: If the code fails, or breaks a rule that training or prediction relies on.
    """
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        method, warnings = build_method(config), []
        with explain_plugin_errors("Drawing a training sample failed", type(method)):
            examples = [synthetic_example(method, config, number) for number in range(3)]
        for loss in build_extra_losses(method).values():
            if loss.name not in BUILT_IN_NAMES["loss"]:
                warnings += try_loss(loss, Batch.of(examples)["hr"])
        # A method from the user's own program is left alone, as srdbm 0.1 did not check it.
        if config.network.name or config.plugins.record.has_method_in_files(config.method.name):
            warnings += _NetworkTrial(method, config, examples[:2]).run()
    return warnings


class _NetworkTrial:
    """A training step and a prediction with a user's network or method.

    Args:
        method: The method, which is either the user's own or wraps the user's network.
        config: The run's settings.
        examples: Two synthetic training examples.
    """

    def __init__(self, method: Method, config: Config, examples: list[Example]) -> None:
        self._method, self._config, self._examples = method, config, examples
        self._has_non_negative_output = False
        self._is_users_method = not type(method).__module__.startswith("srdbm_dist.")
        if self._is_users_method:
            self._subject = f"The method {config.method.name}"
            self._definition: object = type(method)
        else:
            self._subject = f"The network {config.network.name}"
            self._definition = method.registry.networks[str(config.network.name)].build
        with self._explaining("could not be built"):
            self._networks = build_seeded_networks(method, config)
            # LPIPS is left out, because its weights may not have been downloaded yet.
            without_lpips = copy.copy(method)
            losses = {name: w for name, w in method.config.losses.items() if name != "lpips"}
            without_lpips.config = method.config.model_copy(
                update={"lpips_weight": 0, "losses": losses}
            )
            frozen = {name: net.eval() for name, net in without_lpips.build_frozen().items()}
            self._loss_networks = {**frozen, **build_extra_losses(without_lpips)}

    def run(self) -> list[str]:
        """Make all checks, and return the warnings."""
        if fault := find_layer_fault(self._method, self._networks, self._config.train.engine):
            raise self._error(fault)
        for network in self._networks.values():
            network.register_forward_hook(self._inspect_output)
        warnings = [*self._check_step(), *self._check_mixed_precision()]
        # A layer that starts at zero would hide all the layers before it from the other checks.
        for weights in nn.ModuleDict(self._networks).parameters():
            if weights.is_floating_point() and not weights.any():
                nn.init.normal_(weights, std=0.05)
        warnings += [*self._check_independence(), *layer_warnings(self._config, self._networks)]
        self._check_prediction()
        return [with_place(f"{self._subject} {warning}", self._definition) for warning in warnings]

    def _error(self, problem: str, *definitions: object) -> PluginError:
        """Return an error that says `problem` of the user's code, with its file and line."""
        return PluginError(f"{self._subject} {problem}", *definitions, self._definition)

    def _explaining(self, what_happened: str) -> AbstractContextManager[None]:
        """Return a context that gives the user's file and line for any exception."""
        return explain_plugin_errors(f"{self._subject} {what_happened}", self._definition)

    def _inspect_output(self, network: nn.Module, _: object, output: object) -> None:
        """Note a network's last operation, and refuse any output but one tensor."""
        if not isinstance(output, Tensor):
            raise self._error(
                f"returned {type(output).__name__}, but must return one tensor. Wrap the network "
                "in a module that selects or concatenates its outputs.",
                type(network).forward,
            )
        if output.grad_fn:
            self._has_non_negative_output = output.grad_fn.name().startswith(_NON_NEGATIVE)

    def _losses(
        self, examples: list[Example], dtype: torch.dtype = torch.float32
    ) -> Iterator[tuple[str, Tensor]]:
        """Yield the name and the loss of each trained network, for a batch of examples."""
        torch.default_generator.manual_seed(0)
        method, batch = copy.deepcopy(self._method), Batch.of(examples)
        trained = {name: MixedPrecision(net, dtype) for name, net in self._networks.items()}
        for part in self._networks:
            with self._explaining(f"failed in a training step in {dtype_name(dtype)}"):
                terms: Any = method.losses(part, {**self._loss_networks, **trained}, batch)
            if not (
                isinstance(terms, Mapping)
                and "loss" in terms
                and all(isinstance(term, Tensor) and not term.ndim for term in terms.values())
            ):
                raise self._error(
                    'must return a dictionary of scalar tensors from `losses`, as in {"loss": '
                    "errors.mean()}.",
                    type(method).losses,
                )
            yield part, terms["loss"]

    def _check_step(self) -> list[str]:
        """Check that a step from the initial weights is finite, and includes every extra loss.

        Returns:
            Warnings if the network is unlikely to learn.
        """
        warnings = []
        with _recording_calls(self._loss_networks) as called, self._suggesting_multiple_of():
            for part, loss in self._losses(self._examples):
                if not loss.isfinite():
                    raise self._error(f"gives a loss that is NaN or infinite. {NOT_FINITE_ADVICE}")
                trained = [p for p in self._networks[part].parameters() if p.requires_grad]
                with self._explaining("failed in the backward pass"):
                    gradients = torch.autograd.grad(loss, trained, allow_unused=True)
                if not all(each is None or each.isfinite().all() for each in gradients):
                    raise self._error(f"has a NaN or infinite gradient. {NOT_FINITE_ADVICE}")
                if part == GENERATOR and not any(g is not None and g.any() for g in gradients):
                    warnings.append(
                        "has only gradients of zero, so it will not learn. If its last layer "
                        "starts at zero, put no ReLU or product with zero after that layer."
                    )
        if self._has_non_negative_output and not self._is_users_method:
            warnings.append(
                "ends in an activation that is never negative, so it can only brighten the image. "
                "Its output is a residual, which needs both signs. Remove that activation."
            )
        for key in self._loss_networks.keys() - called:
            if key.startswith(EXTRA_LOSS_PREFIX):
                raise self._error(
                    f"ignores method.losses.{key.removeprefix(EXTRA_LOSS_PREFIX)}. Compute its "
                    "loss with pixel_losses, or pass its terms through add_image_losses.",
                    type(self._method).losses,
                )
        return warnings

    @contextmanager
    def _suggesting_multiple_of(self) -> Iterator[None]:
        """Add the usual cure to an error about tensors whose sizes do not match."""
        try:
            yield
        except PluginError as error:
            if not (self._config.network.name and "must match" in str(error.__cause__)):
                raise
            raise PluginError(
                f"{error}\nIf the network needs sides that divide by a number, give that to "
                "register_network as multiple_of."
            ) from error

    def _check_mixed_precision(self) -> list[str]:
        """Check a forward pass under autocast, and only warn if the job may not use autocast."""
        if (precision := self._config.train.precision) == "fp32":
            return []
        dtype = choose_dtype("bf16" if precision == "auto" else precision, _CPU)
        try:
            with Float32Kernels():
                list(self._losses(self._examples[:1], dtype))
        except PluginError as error:
            cure = "Call .float() on the inputs of that operation, or set train.precision=fp32."
            if choose_dtype(precision, _CPU) == dtype:
                raise PluginError(f"{error}\n{cure}") from error
            return [
                f"fails in bfloat16, which train.precision=auto chooses on most GPUs "
                f"({brief(error.__cause__ or error)}). {cure}"
            ]
        return []

    def _check_independence(self) -> list[str]:
        """Check that a sample's loss depends on nothing else, and return warnings where it does."""

        def losses(examples: list[Example]) -> Tensor:
            return torch.stack([loss.detach() for _, loss in self._losses(examples)])

        networks = nn.ModuleDict(self._networks)
        layers = list(networks.modules())
        before = {name: value.clone() for name, value in networks.state_dict().items()}
        warnings, together = [], losses(self._examples)
        if has_batch_norm := any(
            isinstance(layer, nn.modules.batchnorm._BatchNorm) and layer.training
            for layer in layers
        ):
            warnings.append(
                f"uses batch normalisation, which mixes the samples on a rank. {PLACEMENT_EFFECT} "
                "Group normalisation has no such effect."
            )
        state = torch.default_generator.get_state()
        if not state.equal(torch.Generator().manual_seed(0).get_state()):
            return [*warnings, f"draws random numbers, as dropout does. {PLACEMENT_EFFECT}"]
        after = networks.state_dict()
        if not has_batch_norm and not all(after[name].equal(before[name]) for name in before):
            return [
                "updates its buffers in each training pass, as spectral normalisation does. "
                + PLACEMENT_EFFECT
            ]
        if not are_close(together, losses(self._examples)):
            return [
                *warnings,
                "gives different results for the same input, so the run will not be reproducible. "
                "Draw any random numbers with torch, and keep any state in buffers.",
            ]
        if has_batch_norm:
            return warnings
        alone = torch.stack([losses([example]) for example in self._examples]).mean(0)
        if are_close(together, alone):
            return []
        if self._is_users_method:
            raise self._error(
                "has a loss that is not per sample: a batch's loss must be the mean of its "
                "samples' own losses, or training would depend on the number of ranks.",
                type(self._method).losses,
            )
        return [f"mixes the samples of a batch, as batch normalisation does. {PLACEMENT_EFFECT}"]

    def _check_prediction(self) -> None:
        """Check that the network predicts a small volume, and does so from its weights alone."""
        method, config = self._method, self._config
        patch = training_patch(method, config)
        shape = patch.lr_shape
        failure = "failed in prediction"
        if not method.description.slabs:
            shape = ((shape[0] + 1) | 1, (shape[1] + 3) | 1, 1)
            failure += (
                ", where slices have any size (if that is the cause, give register_network a "
                "multiple_of, or set train.predict_in_tiles=true)"
            )
        lr = synthetic_volume(shape, np.random.default_rng(0)) + 1
        changes = {"flips": (), "consistent": False, "precision": "fp32", "steps": 1}
        sample = config.own_sampling().model_copy(update=changes)
        trained_on = Degradation.by_factor(config.data.factor, config.data.kernel)
        exported = self._networks[GENERATOR].get_submodule(method.generator_prefix.rstrip("."))
        results = []
        for seed in (1, 2):
            torch.default_generator.manual_seed(seed)
            with self._explaining(failure):
                model = TrainedModel.from_weights(
                    method, exported.state_dict(), trained_on, sample, _CPU
                )
                model = replace(model, degradation=patch.degradation)
                results.append(torch.as_tensor(model.upsample(lr)))
        if not are_close(*results):
            raise self._error(
                "predicts differently each time that it is loaded with the same weights. Keep "
                "every random tensor in the state dict, with nn.Parameter or register_buffer, and "
                "switch dropout off in eval mode."
            )


@contextmanager
def _recording_calls(modules: Mapping[str, nn.Module]) -> Iterator[set[str]]:
    """Collect the names of those modules that are called within a `with` block."""
    called: set[str] = set()
    hooks = [
        module.register_forward_pre_hook(lambda *_, name=name: called.add(name))
        for name, module in modules.items()
    ]
    try:
        yield called
    finally:
        for hook in hooks:
            hook.remove()
