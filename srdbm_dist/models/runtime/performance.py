"""Ways to run a network that change its speed and memory, but not its results."""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from srdbm_dist.models.networks import winograd
from srdbm_dist.models.networks.layers import Block, Derived, Uncompiled

_LAYOUTS = {4: torch.channels_last, 5: torch.channels_last_3d}
_CONVOLUTIONS = nn.Conv2d | nn.Conv3d | nn.ConvTranspose2d
_MOST_GRAPHS = 256  # a block compiles once for each shape; torch would give up after 8


def _blocks(network: nn.Module) -> Iterator[Block]:
    return (module for module in network.modules() if isinstance(module, Block))


def lay_out_channels_last(network: nn.Module) -> None:
    """Or every convolution would copy its weights, and their gradients, to that layout."""
    for layer in network.modules():
        if isinstance(layer, _CONVOLUTIONS):
            layout = _LAYOUTS[layer.weight.ndim]
            layer.weight.data = layer.weight.data.contiguous(memory_format=layout)


def compile_blocks(network: nn.Module) -> None:
    """Blocks of one kind and shape share their code, and DDP can send gradients between them."""
    torch._dynamo.config.recompile_limit = _MOST_GRAPHS
    torch._dynamo.config.optimize_ddp = False
    for module in network.modules():
        if isinstance(module, Uncompiled):
            module.forward = torch.compiler.disable(module.forward)
    for block in _blocks(network):
        block.forward = torch.compile(block.forward, dynamic=False)


def recompute_blocks(network: nn.Module) -> None:
    """Activation checkpointing: a block keeps its input, and runs again in the backward pass."""
    for block in _blocks(network):
        block.forward = _recomputing(block.forward)


def _recomputing(forward: Callable[..., Tensor]) -> Callable[..., Tensor]:
    # A function of our own: given `checkpoint` itself, torch.compile silently compiles nothing.
    def run(*inputs: Any) -> Tensor:
        return checkpoint(forward, *inputs, use_reentrant=False)

    return run


def freeze(network: nn.Module, dtype: torch.dtype) -> nn.Module:
    """Does once what every pass would do to weights that no longer change."""
    for layer in network.modules():
        if isinstance(layer, Derived):
            layer.fold()
        if isinstance(layer, _CONVOLUTIONS | nn.Linear):
            layer.to(dtype)
        if isinstance(layer, nn.Conv3d) and winograd.suits(layer):
            layer.forward = winograd.WinogradConv(layer)  # type: ignore[method-assign,assignment]
    lay_out_channels_last(network)
    return network.eval().requires_grad_(False)
