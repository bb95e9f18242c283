"""Super-resolution methods, behind the protocol in `protocol`."""

from collections.abc import Sequence

from srdbm_dist.config.schema import MethodConfig, NetworkConfig
from srdbm_dist.methods.baselines.cyclegan import CycleGan
from srdbm_dist.methods.baselines.i2sb import I2sb
from srdbm_dist.methods.baselines.one_pass import Emamba, MambaIr, SwinIr
from srdbm_dist.methods.baselines.pix2pix import Pix2pix
from srdbm_dist.methods.baselines.res_srdiff import ResSrDiff
from srdbm_dist.methods.baselines.spsr import Spsr
from srdbm_dist.methods.protocol import Method
from srdbm_dist.methods.srdbm import DiffusionBridge

_METHODS: dict[str, type[Method]] = {
    "srdbm": DiffusionBridge,
    "pix2pix": Pix2pix,
    "cyclegan": CycleGan,
    "spsr": Spsr,
    "i2sb": I2sb,
    "swinir": SwinIr,
    "mambair": MambaIr,
    "emamba": Emamba,
    "res_srdiff": ResSrDiff,
}


def build_method(config: MethodConfig, network: NetworkConfig, factor: Sequence[int]) -> Method:
    return _METHODS[config.name](config, network, factor)
