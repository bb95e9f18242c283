"""The list of trainable methods, and functions to register a method or build one from settings."""

import inspect
from typing import TypeVar

from srdbm_dist.config.method_specs import METHOD_SPECS, MethodSpec, get_method_spec
from srdbm_dist.config.plugins.importing import explain_plugin_errors
from srdbm_dist.config.plugins.options import convert_options
from srdbm_dist.config.plugins.plugins import Plugins
from srdbm_dist.config.plugins.registry import (
    IN_PROGRAM,
    Registry,
    check_name,
    current_registry,
)
from srdbm_dist.config.schema import Config
from srdbm_dist.errors import UserError
from srdbm_dist.models.baselines.cyclegan import CycleGan
from srdbm_dist.models.baselines.feedforward import Emamba, MambaIr, SwinIr, SwinIrNeighbours
from srdbm_dist.models.baselines.i2sb import I2sb
from srdbm_dist.models.baselines.pix2pix import Pix2pix
from srdbm_dist.models.baselines.res_srdiff import ResSrDiff
from srdbm_dist.models.baselines.spsr import Spsr
from srdbm_dist.models.card import ModelCard
from srdbm_dist.models.methods.any_spacing import AnySpacing
from srdbm_dist.models.methods.base import Method
from srdbm_dist.models.methods.bridge_models import SlabBridge, SliceBridge
from srdbm_dist.models.methods.context_bridge import ContextBridge
from srdbm_dist.models.methods.custom import CustomBridge, CustomContextBridge, CustomRegression
from srdbm_dist.models.methods.regression import SlabRegression
from srdbm_dist.models.methods.two_stage import AnySpacingBridge, TwoStageBridge

MethodT = TypeVar("MethodT", bound=type[Method])

METHODS: list[type[Method]] = [
    *(SliceBridge, SlabBridge, SlabRegression, TwoStageBridge, AnySpacing, AnySpacingBridge),
    *(ContextBridge, CustomRegression, CustomBridge, CustomContextBridge),
    *(Pix2pix, CycleGan, Spsr, I2sb, SwinIr, MambaIr, Emamba, ResSrDiff, SwinIrNeighbours),
]


def register_method(method: MethodT) -> MethodT:
    """Register a whole method, so that `method.name` can select it by the name in its spec.

    Use it as a class decorator. If the class's `__init__` has parameters after the first two, they
    become the settings `network.options.*`.

    Args:
        method: A subclass of `Method` whose `description` attribute holds its `MethodSpec`.

    Returns:
        The class, unchanged.

    Raises:
        UserError: If the class is incomplete, or its name is invalid or taken.

    Example:
        >>> @register_method
        ... class Sharpener(Method):
        ...     description = MethodSpec("sharpener", "Sharpener", keys=("method.l1_weight",))
        ...     ...
    """
    spec = getattr(method, "description", None)
    if not (
        inspect.isclass(method) and issubclass(method, Method) and isinstance(spec, MethodSpec)
    ):
        raise UserError(
            "register_method takes a subclass of Method whose `description` is a MethodSpec. "
            "Write @srdbm.register_method above the class, without a name."
        )
    if missing := sorted(method.__abstractmethods__):
        raise UserError(f"The method {spec.name} must implement {' and '.join(missing)}.")
    if spec.slabs and not spec.slabs.reach and (spec.takes_any_geometry or spec.draws_acquisitions):
        raise UserError(f"The method {spec.name} takes any geometry, so its Slabs need a `reach`.")
    if (registry := current_registry()) is IN_PROGRAM:
        METHOD_SPECS.append(spec)
        METHODS.append(method)
    else:
        check_name("method", spec.name)
        registry.add("method", spec.name, method)
    return method


register = register_method  # its name in earlier releases


def build_method(settings: Config | ModelCard, plugins: Plugins | None = None) -> Method:
    """Create the `Method` object that a config or a model card selects.

    Args:
        settings: A config or a model card.
        plugins: For a model card, the model's plugins, from `read_model_plugins`.

    Returns:
        The method. Its networks are not built until `build_networks` or `build_generator` is
        called.

    Raises:
        UserError: If the method needs plugins that may not run, or that cannot be imported.
    """
    if isinstance(settings, Config):
        plugins = settings.plugins
    elif not settings.needs_plugin_code:
        plugins = Plugins()
    elif plugins is None:
        raise UserError("This model needs its plugin's code. Load it with trust_code=True.")
    registry, network = plugins.load(), settings.network
    method_class, options = _find_method_class(settings, registry), {}
    if network.name and network.name not in registry.networks:
        raise UserError(_describe_unregistered("network", network.name))
    if network.options and not network.name:
        options = convert_options(
            method_class, f"the method {settings.method.name}", network.options
        )
    with explain_plugin_errors(f"Creating the method {settings.method.name} failed", method_class):
        method = method_class(settings.method, network, **options)
    method.registry, method.window = registry, settings.window
    return method


def generator_prefix_of(card: ModelCard) -> str:
    """Return the `generator_prefix` of a model's method, without running the model's plugins."""
    if card.plugins and card.plugins.has_method_in_files(card.method.name):
        return card.plugins.methods[card.method.name].generator_prefix
    return _find_method_class(card, Registry()).generator_prefix


def _find_method_class(settings: Config | ModelCard, registry: Registry) -> type[Method]:
    """Return the class of the method that the settings select, from the plugins or from srdbm."""
    spec = get_method_spec(settings)
    known = (method for method in METHODS if method.description is spec)
    if method_class := registry.methods.get(spec.name) or next(known, None):
        return method_class
    raise UserError(_describe_unregistered("method", spec.name))


def _describe_unregistered(kind: str, name: str) -> str:
    """Return the error message for code that the user's program registered in another process."""
    return (
        f"The {kind} {name} was registered inside a Python program, so srdbm has no copy of its "
        "code. Register it in this process first. To train a model that carries its code, list "
        "the file in the setting `plugins`."
    )
