"""Optimisation of one network under DDP or ZeRO: Adam or Muon steps, and a weight average (EMA)."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import torch
import torch.distributed as dist
from accelerate import Accelerator
from torch import Tensor, nn

from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.models.runtime.performance import (
    checkpoint_blocks,
    compile_blocks,
    convert_to_channels_last,
)
from srdbm_dist.models.runtime.precision import MixedPrecision
from srdbm_dist.training.datasets.loader import MicroBatches
from srdbm_dist.training.engine.gradient_guard import GradientGuard
from srdbm_dist.training.engine.muon import muon_directions, uses_muon
from srdbm_dist.training.engine.sharding import MOMENTS, SHARDINGS

State = dict[str, Tensor]


def entries_with_prefix(prefix: str, state: Mapping[str, Tensor]) -> State:
    """Return the entries of a state dict whose keys start with `prefix/`, without the prefix."""
    start = prefix + "/"
    return {k.removeprefix(start): v for k, v in state.items() if k.startswith(start)}


def prepare_network(
    network: nn.Module, config: TrainConfig, dtype: torch.dtype, *, is_users: bool = False
) -> MixedPrecision:
    """Apply the speed and memory settings to a network, and wrap it for mixed-precision training.

    The network is changed in place: channels-last layout under DDP, and activation checkpointing
    and compilation if the settings ask for them. A user's network (`is_users`) keeps its layout,
    because calls such as `view` depend on it.
    """
    # ZeRO flattens parameters in the default memory order.
    if config.engine == "ddp" and not is_users:
        convert_to_channels_last(network)
    if config.activation_checkpointing:
        checkpoint_blocks(network)
    if config.compile:
        compile_blocks(network)
    return MixedPrecision(network, dtype)


class NetworkOptimizer:
    """One network in training, with its optimiser and the moving average (EMA) of its weights.

    The class behaves the same under DDP and every ZeRO stage.

    Args:
        wrapped: The network, in its mixed-precision wrapper and on its device.
        accelerator: The `Accelerator` that wraps the network in DDP or DeepSpeed.
        config: The training settings.
        saved: This network's entries of a checkpoint, as `state` returns them, to resume from.
        is_users: Whether a user wrote the network, so that a pass may skip some of its parameters.

    Attributes:
        network: The network as the engine has wrapped it, to call in the forward pass.
    """

    def __init__(
        self,
        wrapped: MixedPrecision,
        accelerator: Accelerator,
        config: TrainConfig,
        saved: State | None = None,
        *,
        is_users: bool = False,
    ) -> None:
        network = wrapped.network
        self._accelerator, self._unwrapped, self._mixed_precision = accelerator, network, wrapped
        if saved:
            network.load_state_dict(entries_with_prefix("weights", saved))
        all_parameters = dict(network.named_parameters())
        self._parameters = {
            name: parameter for name, parameter in all_parameters.items() if parameter.requires_grad
        }
        # The state dict lists a parameter that several layers share once for each layer.
        first_names = {parameter: name for name, parameter in all_parameters.items()}
        self._aliases = {
            name: first_names[parameter]
            for name, parameter in network.named_parameters(remove_duplicate=False)
            if name not in all_parameters
        }
        # ZeRO-3 copes with unused parameters, and holds no whole parameter outside of its layer.
        self._may_skip_parameters = is_users and config.engine != "zero3"
        # Keep copies of the frozen parameters, because ZeRO-3 shards those too.
        self._frozen_weights = {
            k: v.detach().clone() for k, v in all_parameters.items() if not v.requires_grad
        }
        self._matrices = [
            parameter
            for name, parameter in self._parameters.items()
            if uses_muon(name, parameter, config)
        ]
        self._matrix_decay = config.muon_decay
        self._adam = torch.optim.Adam(
            self._parameters.values(),
            config.lr,
            config.betas,
            weight_decay=config.weight_decay,
            fused=True,
        )
        self.network, self._optimiser = accelerator.prepare(wrapped, self._adam)
        self._sharding = SHARDINGS[config.engine](self.network, self._adam)
        self._guard = GradientGuard(
            wrapped.dtype == torch.float16,
            config.clip_norm,
            self._sharding.splits_gradients,
            accelerator.device,
        )
        self._adam.register_step_pre_hook(self._guard.before_step)
        self._average = [weights.clone() for weights in self._local_weights()]
        if saved:
            self._load_optimiser_state(saved)

    def step(
        self,
        losses: Callable[[State], State],
        batches: MicroBatches,
        learning_rate: float,
        ema_decay: float,
    ) -> State:
        """Take one optimiser step over this rank's micro-batches, and update the weight average.

        Every rank must call this method.

        Args:
            losses: A function from a micro-batch to its mean loss terms. "loss" is minimised.
            batches: This rank's micro-batches, each with its fraction of the global batch.
            learning_rate: The learning rate for this step.
            ema_decay: The decay of the weights' moving average for this step.

        Returns:
            This rank's contribution to each loss term and to "grad_norm". Summing over the ranks
            gives the global batch's mean losses and the gradient's norm.
        """
        for group in self._adam.param_groups:
            group["lr"] = learning_rate
        ranks = self._accelerator.num_processes
        matrices = [self._sharding.local(matrix) for matrix in self._matrices]
        old_matrices = (
            torch._foreach_mul(matrices, 1.0) if matrices else []
        )  # copies, in one kernel
        totals: State = {}
        for batch, weight in batches:
            with self._accelerator.accumulate(self.network):
                terms = losses(batch)
                # Both engines average over ranks and micro-batches. Undo that average and apply
                # `weight` instead, because micro-batches may differ in size.
                undo_average = ranks * len(batches)
                loss = terms["loss"] * (weight * undo_average) * self._guard.scale
                if self._may_skip_parameters:
                    # The engines wait for every parameter's gradient, so give each one of zero.
                    loss = (
                        loss + 0 * torch.stack([p.sum() for p in self._parameters.values()]).sum()
                    )
                self._accelerator.backward(loss)
                self._optimiser.step()
                self._optimiser.zero_grad()
            for name, value in terms.items():
                totals[name] = totals.get(name, 0) + weight * value.detach()
        norm = self._guard.after_step()
        if old_matrices:
            self._apply_muon_step(list(old_matrices), learning_rate * norm.isfinite())
        torch._foreach_lerp_(self._average, self._local_weights(), 1 - ema_decay)
        return totals | {"grad_norm": norm / ranks}

    def _apply_muon_step(self, weights: list[Tensor], rate: Tensor) -> None:
        """Replace Adam's step on the hidden matrices by Muon's, given their earlier `weights`."""
        directions = muon_directions(self._sharding.moments(self._matrices, "exp_avg"))
        parts = list(map(self._sharding.part, self._matrices, directions))
        changes = torch._foreach_add(parts, weights, alpha=self._matrix_decay)
        torch._foreach_mul_(changes, rate)
        torch._foreach_sub_(weights, changes)
        self._sharding.set_locals(self._matrices, weights)

    @contextmanager
    def frozen(self) -> Iterator[nn.Module]:
        """Freeze the network's weights within a context, for use in another network's step.

        Gradients pass through the network to its inputs. The yielded module bypasses DDP and
        DeepSpeed, so the engine does not see these passes.
        """
        self._unwrapped.requires_grad_(False)
        try:
            yield self._mixed_precision
        finally:
            for parameter in self._parameters.values():
                parameter.requires_grad_(True)

    def averaged_weights(self) -> State:
        """Return the moving average of the weights, as a state dict for the unwrapped network.

        Every rank must call this method.
        """
        return self._state_dict(self._average)

    def state(self) -> State:
        """Return CPU copies of the weights, their average, Adam's moments and the step counters.

        These tensors are all that resuming needs, under any engine and any number of ranks. Every
        rank must call this method.
        """
        groups = {
            "weights": self._state_dict(self._local_weights()),
            "ema": self.averaged_weights(),
        }
        for moment in MOMENTS:
            groups[moment] = {
                name: self._sharding.moment(parameter, moment)
                for name, parameter in self._parameters.items()
            }
        groups["counters"] = {
            "adam_step": next(iter(self._adam.state.values()))["step"],
            "loss_scale": self._guard.scale,
            "good_steps": self._guard.good_steps,
        }
        if self._guard.scales_loss:
            groups["counters"]["is_scaled"] = torch.ones(())
        return {
            f"{group}/{name}": value.to("cpu", copy=True, memory_format=torch.contiguous_format)
            for group, values in groups.items()
            for name, value in values.items()
        }

    def _local_weights(self) -> list[Tensor]:
        """Return this rank's part of each trainable parameter."""
        return [self._sharding.local(parameter) for parameter in self._parameters.values()]

    def _state_dict(self, parts: list[Tensor]) -> State:
        """Assemble a whole state dict from each rank's `parts` of the trainable parameters."""
        whole = {
            name: self._sharding.whole(parameter, part)
            for (name, parameter), part in zip(self._parameters.items(), parts, strict=True)
        }
        weights = self._frozen_weights | whole
        weights |= {alias: weights[name].clone() for alias, name in self._aliases.items()}
        return {
            name: weights[name] if name in weights else self._buffer_of_first_rank(value)
            for name, value in self._unwrapped.state_dict().items()
        }

    def _buffer_of_first_rank(self, buffer: Tensor) -> Tensor:
        """Return a copy of rank 0's buffer, since batch normalisation's differ between ranks."""
        buffer = buffer.clone(memory_format=torch.contiguous_format)
        if self._accelerator.num_processes > 1:
            dist.broadcast(buffer, 0)
        return buffer

    def _load_optimiser_state(self, saved: State) -> None:
        """Restore the weight average, Adam's state and the loss scale from a checkpoint."""
        for (name, parameter), average in zip(self._parameters.items(), self._average, strict=True):
            average.copy_(self._sharding.part(parameter, saved[f"ema/{name}"]))
            for moment in MOMENTS:
                self._sharding.set_moment(parameter, moment, saved[f"{moment}/{name}"])
        for state in self._adam.state.values():
            state["step"].copy_(saved["counters/adam_step"])
        # A resumed run may have moved to or from a GPU that needs no loss scaling.
        was_scaled = "counters/is_scaled" in saved or saved["counters/loss_scale"] != 1
        if self._guard.scales_loss and was_scaled:
            self._guard.scale.copy_(saved["counters/loss_scale"])
            self._guard.good_steps.copy_(saved["counters/good_steps"])
