"""Everything that a plugin needs, to add its own networks, losses, metrics and methods.

A plugin is a Python file or module that the setting `plugins` lists. The four `register_*`
decorators are also attributes of `srdbm_dist` itself. The other names are for writing a method.
"""

from srdbm_dist.config.method_specs.spec import MethodSpec, Slabs
from srdbm_dist.config.plugins.registry import register_loss, register_metric, register_network
from srdbm_dist.config.sections import MethodConfig, NetworkConfig
from srdbm_dist.imaging.degradation import Degradation, Geometry
from srdbm_dist.models.factory import register_method
from srdbm_dist.models.methods.base import (
    DISCRIMINATOR,
    GENERATOR,
    Method,
    Network,
    Networks,
    Restored,
    Terms,
)
from srdbm_dist.models.methods.batches import Batch
from srdbm_dist.models.methods.losses import add_image_losses, pixel_losses
from srdbm_dist.models.networks.layers import RepeatedBlock

__all__ = [
    "DISCRIMINATOR",
    "GENERATOR",
    "Batch",
    "Degradation",
    "Geometry",
    "Method",
    "MethodConfig",
    "MethodSpec",
    "Network",
    "NetworkConfig",
    "Networks",
    "RepeatedBlock",
    "Restored",
    "Slabs",
    "Terms",
    "add_image_losses",
    "pixel_losses",
    "register_loss",
    "register_method",
    "register_metric",
    "register_network",
]
