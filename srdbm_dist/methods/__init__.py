"""Super-resolution methods, one module each, behind the protocol in `protocol`."""

from collections.abc import Callable, Sequence

from srdbm_dist.config.schema import MethodConfig, NetworkConfig
from srdbm_dist.methods.protocol import Method
from srdbm_dist.methods.srdbm import DiffusionBridge

_METHODS: dict[str, Callable[[MethodConfig, NetworkConfig, Sequence[int]], Method]] = {
    "srdbm": DiffusionBridge,
}


def build_method(config: MethodConfig, network: NetworkConfig, factor: Sequence[int]) -> Method:
    return _METHODS[config.name](config, network, factor)
