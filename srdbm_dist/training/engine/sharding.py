"""Where each engine keeps weights and Adam's moments, and how to get them whole.

Calls that return whole tensors are collective: every rank must make them.
"""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn import functional as F

from srdbm_dist.config.sections import Engine

MOMENTS = ("exp_avg", "exp_avg_sq")


class Replicated:
    """DDP: every rank has everything."""

    splits_gradients = False

    def __init__(self, prepared: Any, adam: torch.optim.Optimizer) -> None:
        self.prepared, self.adam = prepared, adam
        # Adam makes its state lazily, but a checkpoint has to be loaded before the first step.
        for weights in self._optimised():
            adam.state[weights] = {
                "step": torch.zeros((), device=weights.device),
                **{name: torch.zeros_like(weights) for name in MOMENTS},
            }

    def _optimised(self) -> list[Tensor]:
        return [weights for group in self.adam.param_groups for weights in group["params"]]

    def local(self, parameter: Any) -> Tensor:
        """This rank's part of a parameter."""
        return parameter.detach()

    def whole(self, parameter: Any, local: Tensor) -> Tensor:
        """Assembles something that is split as `parameter` is."""
        return local

    def part(self, parameter: Any, whole: Tensor) -> Tensor:
        return whole

    def set_locals(self, parameters: list[Any], values: list[Tensor]) -> None:
        torch._foreach_copy_([self.local(parameter) for parameter in parameters], values)

    def moments(self, parameters: list[Any], name: str) -> list[Tensor]:
        """As `moment` for each, in one collective."""
        return [self.moment(parameter, name) for parameter in parameters]

    def moment(self, parameter: Any, name: str) -> Tensor:
        return self.adam.state[parameter][name]

    def set_moment(self, parameter: Any, name: str, whole: Tensor) -> None:
        self.adam.state[parameter][name].copy_(whole)


class SplitOptimiser(Replicated):
    """ZeRO 1 and 2: weights are whole, and Adam sees one flat partition of them."""

    splits_gradients = True

    def __init__(self, prepared: Any, adam: torch.optim.Optimizer) -> None:
        super().__init__(prepared, adam)
        prepared.optimizer._lazy_init_hp_params_optimizer_state()

    def set_locals(self, parameters: list[Any], values: list[Tensor]) -> None:
        super().set_locals(parameters, values)
        for parameter, value in zip(parameters, values, strict=True):
            parameter.set_full_hp_param(value)

    def moments(self, parameters: list[Any], name: str) -> list[Tensor]:
        sizes = [parameter.numel() for parameter in parameters]
        flat = torch.zeros(sum(sizes), device=parameters[0].device)
        pieces = list(zip(parameters, flat.split(sizes), strict=True))
        for parameter, piece in pieces:
            if own := parameter._hp_mapping:
                place = own.lp_fragment_address
                piece.narrow(0, place.start, place.numel).copy_(own.get_hp_fragment(name))
        dist.all_reduce(flat)
        return [piece.view(parameter.shape) for parameter, piece in pieces]

    def moment(self, parameter: Any, name: str) -> Tensor:
        return parameter.get_full_hp_param(name)

    def set_moment(self, parameter: Any, name: str, whole: Tensor) -> None:
        parameter.set_full_hp_param(whole, name)


class SplitWeights(Replicated):
    """ZeRO 3: each parameter is flattened, padded and cut into equal parts."""

    splits_gradients = True

    def _optimised(self) -> list[Tensor]:
        return self.prepared.optimizer.fp32_partitioned_groups_flat

    def local(self, parameter: Any) -> Tensor:
        return parameter.ds_tensor.detach()

    def whole(self, parameter: Any, local: Tensor) -> Tensor:
        parts = [torch.empty_like(local) for _ in range(dist.get_world_size())]
        dist.all_gather(parts, local.contiguous())
        return torch.cat(parts)[: parameter.ds_numel].view(parameter.ds_shape)

    def part(self, parameter: Any, whole: Tensor) -> Tensor:
        size = parameter.ds_tensor.numel()
        padded = F.pad(whole.flatten(), (0, size * dist.get_world_size() - whole.numel()))
        return padded.narrow(0, size * dist.get_rank(), size)

    def set_locals(self, parameters: list[Any], values: list[Tensor]) -> None:
        super().set_locals(parameters, values)
        for parameter, value in zip(parameters, values, strict=True):
            self.prepared.optimizer.set_local_hp_param(value, parameter)

    def moments(self, parameters: list[Any], name: str) -> list[Tensor]:
        own = [self.prepared.optimizer.get_local_fp32_param(each, name) for each in parameters]
        flat = torch.cat(own)
        parts = [torch.empty_like(flat) for _ in range(dist.get_world_size())]
        dist.all_gather(parts, flat)
        columns = torch.stack(parts).split([len(each) for each in own], dim=1)
        return [
            column.flatten()[: parameter.ds_numel].view(parameter.ds_shape)
            for parameter, column in zip(parameters, columns, strict=True)
        ]

    def moment(self, parameter: Any, name: str) -> Tensor:
        return self.whole(parameter, self.prepared.optimizer.get_local_fp32_param(parameter, name))

    def set_moment(self, parameter: Any, name: str, whole: Tensor) -> None:
        self.prepared.optimizer.set_local_hp_param(self.part(parameter, whole), parameter, name)


SHARDINGS: dict[Engine, type[Replicated]] = {
    "ddp": Replicated,
    "zero1": SplitOptimiser,
    "zero2": SplitOptimiser,
    "zero3": SplitWeights,
}
