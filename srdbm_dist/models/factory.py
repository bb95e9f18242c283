"""The list of trainable methods, and functions to register a method or build one from settings."""

from srdbm_dist.config.method_specs import METHOD_SPECS, ModelSettings, get_method_spec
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
    """Make a user-defined method available for training and prediction in this process.

    Afterwards, the setting `method.name` can select the method by the name in its `MethodSpec`.

    Args:
        method: A subclass of `Method` whose `description` attribute holds its `MethodSpec`.
    """
    METHOD_SPECS.append(method.description)
    METHODS.append(method)


def build_method(settings: ModelSettings) -> Method:
    """Create the `Method` object that a config or a model card selects.

    Args:
        settings: An object with `method` and `network` sections, such as a config or a model card.

    Returns:
        The method. Its networks are not built until `build_networks` or `build_generator` is
        called.
    """
    method_class = next(
        candidate for candidate in METHODS if candidate.description is get_method_spec(settings)
    )
    return method_class(settings.method, settings.network)
