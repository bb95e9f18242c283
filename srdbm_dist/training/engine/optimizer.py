"""One network with its optimiser and its moving average, under any engine."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

import torch
from accelerate import Accelerator
from torch import Tensor, nn

from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.models.runtime.performance import (
    compile_blocks,
    lay_out_channels_last,
    recompute_blocks,
)
from srdbm_dist.models.runtime.precision import MixedPrecision
from srdbm_dist.training.datasets.loader import MicroBatches
from srdbm_dist.training.engine.gradient_guard import GradientGuard
from srdbm_dist.training.engine.muon import is_hidden_matrix, muon_directions
from srdbm_dist.training.engine.sharding import MOMENTS, SHARDINGS

State = dict[str, Tensor]


def under(prefix: str, state: Mapping[str, Tensor]) -> State:
    """The entries named `prefix/…`, without that prefix."""
    start = prefix + "/"
    return {k.removeprefix(start): v for k, v in state.items() if k.startswith(start)}


def tuned(network: nn.Module, config: TrainConfig, dtype: torch.dtype) -> MixedPrecision:
    if config.engine == "ddp":  # ZeRO flattens parameters in the usual order
        lay_out_channels_last(network)
    if config.activation_checkpointing:
        recompute_blocks(network)
    if config.compile:
        compile_blocks(network)
    return MixedPrecision(network, dtype)


class Learner:
    def __init__(
        self,
        wrapped: MixedPrecision,
        accelerator: Accelerator,
        config: TrainConfig,
        saved: State | None = None,
    ) -> None:
        network = wrapped.network
        self._accelerator, self._plain, self._bare = accelerator, network, wrapped
        if saved:
            network.load_state_dict(under("weights", saved))
        every = dict(network.named_parameters())
        self._parameters = {name: each for name, each in every.items() if each.requires_grad}
        # Copies, as ZeRO-3 cuts these up too.
        self._fixed = {k: v.detach().clone() for k, v in every.items() if not v.requires_grad}
        self._matrices = [
            parameter
            for name, parameter in self._parameters.items()
            if config.optimiser == "muon" and is_hidden_matrix(name, parameter)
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
            self._load(saved)

    def step(
        self,
        losses: Callable[[State], State],
        batches: MicroBatches,
        learning_rate: float,
        ema_decay: float,
    ) -> State:
        """One optimiser step. Summed over ranks, the result holds the global batch's means."""
        for group in self._adam.param_groups:
            group["lr"] = learning_rate
        ranks = self._accelerator.num_processes
        matrices = [self._sharding.local(matrix) for matrix in self._matrices]
        before = torch._foreach_mul(matrices, 1.0) if matrices else []  # copies, in one kernel
        totals: State = {}
        for batch, weight in batches:
            with self._accelerator.accumulate(self.network):
                terms = losses(batch)
                # Both engines average over ranks and micro-batches; `weight` replaces that.
                undo_average = ranks * len(batches)
                self._accelerator.backward(
                    terms["loss"] * (weight * undo_average) * self._guard.scale
                )
                self._optimiser.step()
                self._optimiser.zero_grad()
            for name, value in terms.items():
                totals[name] = totals.get(name, 0) + weight * value.detach()
        norm = self._guard.after_step()
        if before:
            self._step_matrices(list(before), learning_rate * norm.isfinite())
        torch._foreach_lerp_(self._average, self._local_weights(), 1 - ema_decay)
        return totals | {"grad_norm": norm / ranks}

    def _step_matrices(self, weights: list[Tensor], rate: Tensor) -> None:
        """Replaces Adam's step by Muon's, from the `weights` before it."""
        directions = muon_directions(self._sharding.moments(self._matrices, "exp_avg"))
        parts = list(map(self._sharding.part, self._matrices, directions))
        changes = torch._foreach_add(parts, weights, alpha=self._matrix_decay)
        torch._foreach_mul_(changes, rate)
        torch._foreach_sub_(weights, changes)
        self._sharding.set_locals(self._matrices, weights)

    @contextmanager
    def frozen(self) -> Iterator[nn.Module]:
        """For another network's step: gradients pass through, and the engine sees none of it."""
        self._plain.requires_grad_(False)
        try:
            yield self._bare
        finally:
            self._plain.requires_grad_(True)

    def averaged_weights(self) -> State:
        """A state dict for the plain network. Every rank must call this."""
        return self._state_dict(self._average)

    def state(self) -> State:
        """All that resuming needs, whatever the engine and ranks. Every rank must call this."""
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
        return [self._sharding.local(parameter) for parameter in self._parameters.values()]

    def _state_dict(self, parts: list[Tensor]) -> State:
        whole = {
            name: self._sharding.whole(parameter, part)
            for (name, parameter), part in zip(self._parameters.items(), parts, strict=True)
        }
        return self._plain.state_dict() | self._fixed | whole

    def _load(self, saved: State) -> None:
        for (name, parameter), average in zip(self._parameters.items(), self._average, strict=True):
            average.copy_(self._sharding.part(parameter, saved[f"ema/{name}"]))
            for moment in MOMENTS:
                self._sharding.set_moment(parameter, moment, saved[f"{moment}/{name}"])
        for state in self._adam.state.values():
            state["step"].copy_(saved["counters/adam_step"])
        # A run may move to or from a GPU that needs no scaling.
        was_scaled = "counters/is_scaled" in saved or saved["counters/loss_scale"] != 1
        if self._guard.scales_loss and was_scaled:
            self._guard.scale.copy_(saved["counters/loss_scale"])
            self._guard.good_steps.copy_(saved["counters/good_steps"])
