"""Optimisations that change a network's speed and memory use, but not its results.

These are the channels-last layout, `torch.compile`, activation checkpointing and freezing for
inference. Each changes the network in place.
"""

from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils.checkpoint import checkpoint

from srdbm_dist.models.networks import winograd
from srdbm_dist.models.networks.layers import DerivedKernelConv, RepeatedBlock, UncompiledModule

_LAYOUTS = {4: torch.channels_last, 5: torch.channels_last_3d}
_CONVOLUTIONS = nn.Conv2d | nn.Conv3d | nn.ConvTranspose2d
_RECOMPILE_LIMIT = 256  # a block compiles once for each shape; torch would give up after 8


def _blocks(network: nn.Module) -> Iterator[RepeatedBlock]:
    """Iterate over all `RepeatedBlock` modules of a network."""
    return (module for module in network.modules() if isinstance(module, RepeatedBlock))


def convert_to_channels_last(network: nn.Module) -> None:
    """Convert the weights of a network's convolutions to the channels-last layout, in place.

    Otherwise every convolution would copy its weights, and their gradients, to that layout.
    """
    for layer in network.modules():
        if isinstance(layer, _CONVOLUTIONS):
            layout = _LAYOUTS[layer.weight.ndim]
            layer.weight.data = layer.weight.data.contiguous(memory_format=layout)


def compile_blocks(network: nn.Module) -> None:
    """Compile each repeated block of a network separately with `torch.compile`, in place.

    Blocks of the same kind and shape share their compiled code, and DDP can send gradients between
    one block and the next. `UncompiledModule` parts are left out.
    """
    torch._dynamo.config.recompile_limit = _RECOMPILE_LIMIT
    torch._dynamo.config.optimize_ddp = False
    for module in network.modules():
        if isinstance(module, UncompiledModule):
            module.forward = torch.compiler.disable(module.forward)
    for block in _blocks(network):
        block.forward = torch.compile(block.forward, dynamic=False)


def checkpoint_blocks(network: nn.Module) -> None:
    """Turn on activation checkpointing for each repeated block of a network, in place.

    To save memory, a block then keeps only its input, and runs again in the backward pass.
    """
    for block in _blocks(network):
        block.forward = _with_checkpointing(block.forward)


def _with_checkpointing(forward: Callable[..., Tensor]) -> Callable[..., Tensor]:
    """Wrap a `forward` function in activation checkpointing."""

    # The wrapper is needed: given `checkpoint` itself, torch.compile silently compiles nothing.
    def run(*inputs: Any) -> Tensor:
        return checkpoint(forward, *inputs, use_reentrant=False)

    return run


def optimise_for_inference(network: nn.Module, dtype: torch.dtype) -> nn.Module:
    """Optimise a network for inference in place, and return it in eval mode without gradients.

    Work on the weights that every forward pass would repeat is done once: derived kernels are
    computed, and convolutions and linear layers are cast to `dtype`. Suitable 3D convolutions
    switch to Winograd's algorithm, and the weights are laid out channels-last. The network cannot
    be trained afterwards.
    """
    for layer in network.modules():
        if isinstance(layer, DerivedKernelConv):
            layer.fold()
        if isinstance(layer, _CONVOLUTIONS | nn.Linear):
            layer.to(dtype)
        if isinstance(layer, nn.Conv3d) and winograd.suits_winograd(layer):
            layer.forward = winograd.WinogradConv(layer)  # type: ignore[method-assign,assignment]
    convert_to_channels_last(network)
    return network.eval().requires_grad_(False)
