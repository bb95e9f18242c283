"""What each trained method in the catalogue computes, behind the protocol in `protocol`."""

from srdbm_dist.config.method_specs import DESCRIPTIONS, Settings, describe
from srdbm_dist.models.baselines.cyclegan import CycleGan
from srdbm_dist.models.baselines.feedforward import Emamba, MambaIr, SwinIr, SwinIrNeighbours
from srdbm_dist.models.baselines.i2sb import I2sb
from srdbm_dist.models.baselines.pix2pix import Pix2pix
from srdbm_dist.models.baselines.res_srdiff import ResSrDiff
from srdbm_dist.models.baselines.spsr import Spsr
from srdbm_dist.models.methods.any_spacing import AnySpacing
from srdbm_dist.models.methods.base import Method
from srdbm_dist.models.methods.bridge_models import SlabBridge, SliceBridge
from srdbm_dist.models.methods.regression import SlabRegression
from srdbm_dist.models.methods.two_stage import AnySpacingBridge, TwoStageBridge

METHODS: list[type[Method]] = [
    *(SliceBridge, SlabBridge, SlabRegression, TwoStageBridge, AnySpacing, AnySpacingBridge),
    *(Pix2pix, CycleGan, Spsr, I2sb, SwinIr, MambaIr, Emamba, ResSrDiff, SwinIrNeighbours),
]


def register(method: type[Method]) -> None:
    """Adds a method, with its description, for this process."""
    DESCRIPTIONS.append(method.description)
    METHODS.append(method)


def build_method(settings: Settings) -> Method:
    method = next(each for each in METHODS if each.description is describe(settings))
    return method(settings.method, settings.network)
