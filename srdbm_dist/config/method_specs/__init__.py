"""One description a method. Nothing here imports torch, and nothing else knows a method by name."""

from srdbm_dist.config.method_specs import baselines, main_models
from srdbm_dist.config.method_specs.spec import Description, Settings

DESCRIPTIONS = [*main_models.ALL, *baselines.ALL]
INTERPOLATIONS = {each.name: each for each in DESCRIPTIONS if each.spline_orders}
UNTRAINED = INTERPOLATIONS | {baselines.CEILING.name: baselines.CEILING}


def named(name: str) -> list[Description]:
    return [each for each in DESCRIPTIONS if each.name == name]


def describe(settings: Settings) -> Description:
    return next(each for each in named(settings.method.name) if each.applies(settings))
