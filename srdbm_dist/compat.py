"""The import paths of srdbm 0.1, which keep working although the modules have moved.

Importing one of the old paths gives a small module that forwards each name to its present home.
The table covers the modules that defined the public API, and those that a user needed to write a
method for `srdbm_dist.methods.register`. New code should import from the present modules.
"""

import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PREFIX = "srdbm_dist."

# The present module for each old one.
MOVED_MODULES = {
    "catalogue": "config.method_specs",
    "catalogue.description": "config.method_specs.spec",
    "comparison": "evaluation.comparison",
    "comparison.stage": "evaluation.comparison.compare",
    "evaluation.stage": "evaluation.evaluate",
    "inference.cohorts": "inference.batch_prediction",
    "inference.models": "inference.loading",
    "inference.prediction": "inference.predict",
    "inference.protocol": "inference.base",
    "lookup": "tracking.registry",
    "lookup.models": "tracking.registry.api",
    "methods": "models.factory",
    "methods.batches": "models.methods.batches",
    "methods.bridge": "models.methods.bridge",
    "methods.losses": "models.methods.losses",
    "methods.protocol": "models.methods.base",
    "prepare": "data.preparation",
    "prepare.stage": "data.preparation.prepare",
    "scans": "imaging",
    "scans.degradation": "imaging.degradation",
    "scans.intensity": "imaging.intensity",
    "store": "data.store",
    "store.model": "models.card",
    "training.parent": "training.fine_tuning",
    "training.stage": "training.train",
}

# The present name for each old name that has changed, by the old module.
RENAMED = {
    "catalogue": {
        "DESCRIPTIONS": "METHOD_SPECS",
        "Description": "MethodSpec",
        "Settings": "ModelSettings",
        "describe": "get_method_spec",
        "named": "find_spec",
    },
    "catalogue.description": {"Description": "MethodSpec", "Settings": "ModelSettings"},
    "inference.cohorts": {"usable_items": "check_items"},
    "inference.models": {
        "idle_in_prediction": "unused_prediction_key_warnings",
        "located": "locate_model",
    },
    "inference.prediction": {
        "Plan": "PredictionPlan",
        "Targets": "OutputPaths",
        "check_targets": "check_output_paths",
    },
    "lookup.models": {"Best": "BestModel"},
    "methods.losses": {"with_lpips": "add_lpips_loss"},
    "prepare.stage": {"finalise": "finalise_store", "prepare_share": "prepare_task_scans"},
    "store.model": {
        "Ancestry": "ParentReference",
        "Domain": "TrainingDomain",
        "Sampling": "SamplingSettings",
        "description_of": "read_method_spec",
    },
    "training.parent": {"Parent": "ParentModel", "located_parent": "locate_parent"},
}


class _ForwardingModule(ModuleType):
    """A module at an old path, which looks up each name in the module that has replaced it."""

    def __getattr__(self, name: str) -> Any:
        old_path = self.__name__.removeprefix(_PREFIX)
        renamed = RENAMED.get(old_path, {})
        # Tools probe modules for names such as `__file__`, which must not import torch.
        if name.startswith("__") and name != "__all__":
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        if f"{old_path}.{name}" in MOVED_MODULES:
            return import_module(f"{self.__name__}.{name}")
        module = import_module(_PREFIX + MOVED_MODULES[old_path])
        if name == "__all__":
            return [*renamed, *(each for each in vars(module) if not each.startswith("_"))]
        return getattr(module, renamed.get(name, name))


class _OldPathImporter:
    """An import hook that finds and loads the modules in `MOVED_MODULES`."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        """Return a spec for an old path, or None for any other module."""
        old_path = name.removeprefix(_PREFIX)
        if old_path == name or old_path not in MOVED_MODULES:
            return None
        is_package = any(other.startswith(f"{old_path}.") for other in MOVED_MODULES)
        return ModuleSpec(name, self, is_package=is_package)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> ModuleType:
        """Create the forwarding module for an old path."""
        return _ForwardingModule(spec.name)

    def exec_module(self, module: ModuleType) -> None:
        """Do nothing, since a forwarding module has no code of its own."""


def install_old_import_paths() -> None:
    """Make the old paths importable in this process."""
    # The hook goes first. After an upgrade with git, an old package's folder may be left with only
    # its `__pycache__`, and Python would import that folder as an empty namespace package.
    sys.meta_path.insert(0, _OldPathImporter())
