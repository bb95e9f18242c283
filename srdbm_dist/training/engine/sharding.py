"""Uniform access to the weights and Adam's moments, however DDP or ZeRO divides them among ranks.

Methods that return whole tensors are collective calls: every rank must make them.
"""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn import functional as F

from srdbm_dist.config.sections import Engine

MOMENTS = ("exp_avg", "exp_avg_sq")


class ReplicatedState:
    """Access to weights and Adam's moments under DDP, where every rank holds a whole copy.

    This is also the base class for the ZeRO stages.

    Args:
        prepared: The network as Accelerate has wrapped it.
        adam: The network's Adam optimiser, whose state is created here.

    Attributes:
        splits_gradients: Whether the optimiser sees only this rank's part of the gradient.
    """

    splits_gradients = False

    def __init__(self, prepared: Any, adam: torch.optim.Optimizer) -> None:
        self.prepared, self.adam = prepared, adam
        # Adam makes its state lazily, but a checkpoint has to be loaded before the first step.
        for weights in self._optimised_tensors():
            adam.state[weights] = {
                "step": torch.zeros((), device=weights.device),
                **{name: torch.zeros_like(weights) for name in MOMENTS},
            }

    def _optimised_tensors(self) -> list[Tensor]:
        """Return the tensors that Adam updates on this rank."""
        return [weights for group in self.adam.param_groups for weights in group["params"]]

    def local(self, parameter: Any) -> Tensor:
        """Return the part of a parameter that this rank holds, which under DDP is all of it."""
        return parameter.detach()

    def whole(self, parameter: Any, local: Tensor) -> Tensor:
        """Assemble a whole tensor from each rank's part, where it is sharded like `parameter`."""
        return local

    def part(self, parameter: Any, whole: Tensor) -> Tensor:
        """Return this rank's part of a whole tensor, cut in the way that `parameter` is sharded."""
        return whole

    def set_locals(self, parameters: list[Any], values: list[Tensor]) -> None:
        """Overwrite this rank's part of each parameter with the given values."""
        torch._foreach_copy_([self.local(parameter) for parameter in parameters], values)

    def moments(self, parameters: list[Any], name: str) -> list[Tensor]:
        """Return one of Adam's moments, whole, for each of several parameters.

        Under ZeRO this takes a single collective call.
        """
        return [self.moment(parameter, name) for parameter in parameters]

    def moment(self, parameter: Any, name: str) -> Tensor:
        """Return a parameter's whole Adam moment, `exp_avg` or `exp_avg_sq`."""
        return self.adam.state[parameter][name]

    def set_moment(self, parameter: Any, name: str, whole: Tensor) -> None:
        """Overwrite one of a parameter's Adam moments, given the whole tensor."""
        self.adam.state[parameter][name].copy_(whole)


class ShardedOptimizerState(ReplicatedState):
    """Access to weights and Adam's moments under ZeRO 1 and 2, which shard the optimiser's state.

    Every rank holds the whole weights, and its Adam updates one flat partition of them.
    """

    splits_gradients = True

    def __init__(self, prepared: Any, adam: torch.optim.Optimizer) -> None:
        super().__init__(prepared, adam)
        prepared.optimizer._lazy_init_hp_params_optimizer_state()

    def set_locals(self, parameters: list[Any], values: list[Tensor]) -> None:
        """Overwrite whole parameters, both in the network and in ZeRO's float32 master copy."""
        super().set_locals(parameters, values)
        for parameter, value in zip(parameters, values, strict=True):
            parameter.set_full_hp_param(value)

    def moments(self, parameters: list[Any], name: str) -> list[Tensor]:
        """Gather one of Adam's moments, whole, for several parameters in a single all-reduce."""
        sizes = [parameter.numel() for parameter in parameters]
        flat = torch.zeros(sum(sizes), device=parameters[0].device)
        pieces = list(zip(parameters, flat.split(sizes), strict=True))
        for parameter, piece in pieces:
            if mapping := parameter._hp_mapping:
                address = mapping.lp_fragment_address
                piece.narrow(0, address.start, address.numel).copy_(mapping.get_hp_fragment(name))
        dist.all_reduce(flat)
        return [piece.view(parameter.shape) for parameter, piece in pieces]

    def moment(self, parameter: Any, name: str) -> Tensor:
        """Gather a parameter's whole Adam moment from the partitions on all ranks."""
        return parameter.get_full_hp_param(name)

    def set_moment(self, parameter: Any, name: str, whole: Tensor) -> None:
        """Overwrite this rank's partition of a parameter's Adam moment, given the whole tensor."""
        parameter.set_full_hp_param(whole, name)


class FullyShardedState(ReplicatedState):
    """Access to weights and Adam's moments under ZeRO 3, which shards the weights too.

    Each parameter is flattened, padded and cut into equal parts, one for each rank.
    """

    splits_gradients = True

    def _optimised_tensors(self) -> list[Tensor]:
        """Return the flat float32 partitions of the weights that this rank's optimiser updates."""
        return self.prepared.optimizer.fp32_partitioned_groups_flat

    def local(self, parameter: Any) -> Tensor:
        """Return this rank's flat ZeRO-3 shard of a parameter."""
        return parameter.ds_tensor.detach()

    def whole(self, parameter: Any, local: Tensor) -> Tensor:
        """Gather every rank's flat shard into a whole tensor with the shape of `parameter`."""
        parts = [torch.empty_like(local) for _ in range(dist.get_world_size())]
        dist.all_gather(parts, local.contiguous())
        return torch.cat(parts)[: parameter.ds_numel].view(parameter.ds_shape)

    def part(self, parameter: Any, whole: Tensor) -> Tensor:
        """Flatten and pad a whole tensor as ZeRO 3 does, and return this rank's shard."""
        size = parameter.ds_tensor.numel()
        padded = F.pad(whole.flatten(), (0, size * dist.get_world_size() - whole.numel()))
        return padded.narrow(0, size * dist.get_rank(), size)

    def set_locals(self, parameters: list[Any], values: list[Tensor]) -> None:
        """Overwrite this rank's parameter shards, in the network and in ZeRO's master copy."""
        super().set_locals(parameters, values)
        for parameter, value in zip(parameters, values, strict=True):
            self.prepared.optimizer.set_local_hp_param(value, parameter)

    def moments(self, parameters: list[Any], name: str) -> list[Tensor]:
        """Gather one of Adam's moments, whole, for several parameters in a single all-gather."""
        shards = [
            self.prepared.optimizer.get_local_fp32_param(parameter, name)
            for parameter in parameters
        ]
        flat = torch.cat(shards)
        parts = [torch.empty_like(flat) for _ in range(dist.get_world_size())]
        dist.all_gather(parts, flat)
        columns = torch.stack(parts).split([len(shard) for shard in shards], dim=1)
        return [
            column.flatten()[: parameter.ds_numel].view(parameter.ds_shape)
            for parameter, column in zip(parameters, columns, strict=True)
        ]

    def moment(self, parameter: Any, name: str) -> Tensor:
        """Gather a parameter's whole Adam moment from the shards on all ranks."""
        return self.whole(parameter, self.prepared.optimizer.get_local_fp32_param(parameter, name))

    def set_moment(self, parameter: Any, name: str, whole: Tensor) -> None:
        """Overwrite this rank's shard of a parameter's Adam moment, given the whole tensor."""
        self.prepared.optimizer.set_local_hp_param(self.part(parameter, whole), parameter, name)


SHARDINGS: dict[Engine, type[ReplicatedState]] = {
    "ddp": ReplicatedState,
    "zero1": ShardedOptimizerState,
    "zero2": ShardedOptimizerState,
    "zero3": FullyShardedState,
}
