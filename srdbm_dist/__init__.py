"""MRI super-resolution with a diffusion bridge. `__all__` is the public API."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from srdbm_dist.version import __version__ as __version__

if TYPE_CHECKING:
    from srdbm_dist.comparison.stage import compare_evaluations
    from srdbm_dist.config import Config, load_config
    from srdbm_dist.evaluation.stage import evaluate_model
    from srdbm_dist.inference.cohorts import predict_scans
    from srdbm_dist.inference.models import load_model
    from srdbm_dist.inference.prediction import predict_scan
    from srdbm_dist.lookup.models import (
        best_model,
        export_model,
        find_model,
        list_models,
        promote_model,
        remove_alias,
    )
    from srdbm_dist.prepare.stage import prepare_store
    from srdbm_dist.training.parent import tuning_config
    from srdbm_dist.training.stage import train_model

__all__ = [
    "Config",
    "best_model",
    "compare_evaluations",
    "evaluate_model",
    "export_model",
    "find_model",
    "list_models",
    "load_config",
    "load_model",
    "predict_scan",
    "predict_scans",
    "prepare_store",
    "promote_model",
    "remove_alias",
    "train_model",
    "tuning_config",
]

# Loaded on first use, since torch takes seconds to import.
_HOMES = {
    "Config": "config",
    "load_config": "config",
    "prepare_store": "prepare.stage",
    "train_model": "training.stage",
    "tuning_config": "training.parent",
    "evaluate_model": "evaluation.stage",
    "compare_evaluations": "comparison.stage",
    "load_model": "inference.models",
    "predict_scans": "inference.cohorts",
    "predict_scan": "inference.prediction",
    "best_model": "lookup.models",
    "export_model": "lookup.models",
    "find_model": "lookup.models",
    "list_models": "lookup.models",
    "promote_model": "lookup.models",
    "remove_alias": "lookup.models",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
