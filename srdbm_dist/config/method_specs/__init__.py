"""The list of all super-resolution methods' specs, and functions that look a spec up.

A `MethodSpec` holds what is known about a method without building its network. Nothing here imports
torch. Other code learns what a trainable method can do from its spec. The methods that need no
training are recognised by name, through `INTERPOLATIONS` and `UNTRAINED`.
"""

from srdbm_dist.config.method_specs import baselines, main_models
from srdbm_dist.config.method_specs.spec import MethodSpec, ModelSettings

BUILT_IN_SPECS = (*main_models.ALL, *baselines.ALL)
# The methods that the user's own program registers are added to this list. A plugin's are not.
METHOD_SPECS = list(BUILT_IN_SPECS)
INTERPOLATIONS = {spec.name: spec for spec in METHOD_SPECS if spec.spline_orders}
# Everything that can be evaluated without training, by name.
UNTRAINED = INTERPOLATIONS | {baselines.CEILING.name: baselines.CEILING}


# These keys choose among the models of one family, such as those that `srdbm` covers.
MODEL_SELECTING_KEYS = (
    "network.kind",
    "network.name",
    "network.step_width",
    "method.terminal_share",
)


def find_spec(name: str) -> MethodSpec | None:
    """Return the spec of the method with this `method.name`, or None if there is no such method."""
    return next((spec for spec in METHOD_SPECS if spec.name == name), None)


def family_of(name: str) -> str:
    """Return the name of the family that a method belongs to, such as `srdbm` for `bridge-3d`."""
    spec = find_spec(name)
    return spec.family_name if spec else name


def family_members(name: str) -> list[MethodSpec]:
    """List the specs of all the models in the same family as the named method."""
    family = family_of(name)
    return [spec for spec in METHOD_SPECS if spec.family_name == family]


def get_method_spec(settings: ModelSettings) -> MethodSpec:
    """Return the `MethodSpec` of the model that a config trains, or that a model card describes."""
    name = settings.method.name
    of_plugins = (spec for spec in settings.plugin_specs if spec.name == name)
    return next(of_plugins, None) or next(
        spec for spec in family_members(name) if spec.applies(settings)
    )
