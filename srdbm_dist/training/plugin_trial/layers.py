"""The faults of a user's networks that show in their layers, without running them.

Each message is the rest of a sentence that starts with the name of the network or the method.
"""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from srdbm_dist.config.plugins.importing import (
    find_uncopied_file,
)
from srdbm_dist.config.schema import Config
from srdbm_dist.models.methods.base import GENERATOR, Method
from srdbm_dist.models.networks.layers import RepeatedBlock


def find_layer_fault(method: Method, networks: Mapping[str, nn.Module], engine: str) -> str | None:
    """Return why an engine could not train and save a method's networks, or None if it could."""
    if GENERATOR not in networks:
        return f'must build a network named "{GENERATOR}".'
    if len(networks) > 1 and not method.description.is_adversarial:
        return "trains several networks, so its MethodSpec needs is_adversarial=True."
    if fault := next(filter(None, map(_fault_of, networks.values())), None):
        return fault
    if engine == "zero3" and any(map(_is_compiled, nn.ModuleDict(networks).modules())):
        return (
            "has a module from torch.compile or TorchScript, whose parameters train.engine=zero3 "
            "cannot gather. Leave the module uncompiled, or set train.engine=zero2."
        )
    return None


def _is_compiled(layer: nn.Module) -> bool:
    """Return whether a module is the result of TorchScript or of `torch.compile`."""
    return isinstance(layer, torch.jit.ScriptModule) or hasattr(layer, "_orig_mod")


def _fault_of(network: object) -> str | None:
    """Return why an engine could not train and save one network, or None if it could."""
    if not isinstance(network, nn.Module):
        return f"built {type(network).__name__}. Return a torch.nn.Module."
    if isinstance(network, torch.jit.ScriptModule):
        return (
            "is a TorchScript module, which the training engines cannot use. Return the module "
            "without torch.jit.script or torch.jit.trace."
        )
    if any(map(nn.parameter.is_lazy, [*network.parameters(), *network.buffers()])):
        return "has a lazy layer. Give each layer its number of input channels."
    if not any(weights.requires_grad for weights in network.parameters()):
        return "has no parameters to train. Keep its layers in nn.Module objects."
    if not all(isinstance(value, Tensor) for value in network.state_dict().values()):
        return "has extra state that is no tensor. Use register_buffer for it."
    if any(each.is_complex() and each.requires_grad for each in network.parameters()):
        return (
            "has complex parameters, which the optimisers cannot train. Store each as a real "
            "tensor with a last axis of 2, and call torch.view_as_complex on it."
        )
    return None


def layer_warnings(config: Config, networks: Mapping[str, nn.Module]) -> list[str]:
    """Warn of settings that act on none of the layers, and of layers whose file is not copied."""
    classes = {type(layer) for layer in nn.ModuleDict(networks).modules()}
    warnings = []
    if not any(issubclass(each, RepeatedBlock) for each in classes):
        warnings += [
            f"has no RepeatedBlock, so train.{key} does nothing. Derive the class of its blocks "
            "from srdbm_dist.plugins.RepeatedBlock."
            for key in ("compile", "activation_checkpointing")
            if getattr(config.train, key)
        ]
    if not config.plugins.record.in_program:
        warnings += [
            f"has a layer from {file}, which is not copied, so editing that file would change the "
            "trained model. Load it with an import statement, and change sys.path only at the top "
            "of the plugin."
            for file in sorted(set(filter(None, map(find_uncopied_file, classes))))
        ]
    return warnings
