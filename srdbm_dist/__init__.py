"""Train, compare and apply MRI super-resolution models, among them the diffusion bridge SR-DBM.

The names in `__all__` are the public API. They load settings, prepare scans as a store (the data
set that training reads), train and evaluate models, super-resolve scans, and manage the models in
the MLflow registry. The `register_*` decorators add your own code, together with the names in
`srdbm_dist.plugins`. For research only, not for clinical use.

Example:
    >>> import srdbm_dist as srdbm
    >>> config = srdbm.load_config("tiny", ["train.steps=500"])
    >>> store = srdbm.prepare_store("scans", "store", config)
    >>> run = srdbm.train_model(store, "run", config)
    >>> srdbm.predict_scan(run, "low.nii.gz", "high.nii.gz")
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from srdbm_dist.compat import install_old_import_paths
from srdbm_dist.version import __version__ as __version__

if TYPE_CHECKING:
    from srdbm_dist.config import Config, load_config
    from srdbm_dist.config.plugins.registry import register_loss, register_metric, register_network
    from srdbm_dist.data.preparation.prepare import prepare_store
    from srdbm_dist.evaluation.comparison.compare import compare_evaluations
    from srdbm_dist.evaluation.evaluate import evaluate_model
    from srdbm_dist.evaluation.export_inputs import export_inputs
    from srdbm_dist.inference.batch_prediction import predict_scans
    from srdbm_dist.inference.export import export_run
    from srdbm_dist.inference.loading import load_model
    from srdbm_dist.inference.predict import predict_scan
    from srdbm_dist.inference.selfcheck.batch import selfcheck_scans
    from srdbm_dist.models.factory import register_method
    from srdbm_dist.operations.clean import clean_folder
    from srdbm_dist.operations.finish import finish_run
    from srdbm_dist.planning.plan import plan_run
    from srdbm_dist.tracking.registry.api import (
        best_model,
        delete_model,
        export_model,
        find_model,
        list_models,
        promote_model,
        remove_alias,
    )
    from srdbm_dist.training.fine_tuning import tuning_config
    from srdbm_dist.training.repeating import training_config
    from srdbm_dist.training.train import train_model

__all__ = [
    "Config",
    "best_model",
    "clean_folder",
    "compare_evaluations",
    "delete_model",
    "evaluate_model",
    "export_inputs",
    "export_model",
    "export_run",
    "find_model",
    "finish_run",
    "list_models",
    "load_config",
    "load_model",
    "plan_run",
    "predict_scan",
    "predict_scans",
    "prepare_store",
    "promote_model",
    "register_loss",
    "register_method",
    "register_metric",
    "register_network",
    "remove_alias",
    "selfcheck_scans",
    "train_model",
    "training_config",
    "tuning_config",
]

# Loaded on first use, since torch takes seconds to import.
_HOMES = {
    "Config": "config",
    "load_config": "config",
    "prepare_store": "data.preparation.prepare",
    "train_model": "training.train",
    "finish_run": "operations.finish",
    "tuning_config": "training.fine_tuning",
    "training_config": "training.repeating",
    "plan_run": "planning.plan",
    "clean_folder": "operations.clean",
    "export_run": "inference.export",
    "evaluate_model": "evaluation.evaluate",
    "export_inputs": "evaluation.export_inputs",
    "compare_evaluations": "evaluation.comparison.compare",
    "load_model": "inference.loading",
    "predict_scans": "inference.batch_prediction",
    "predict_scan": "inference.predict",
    "selfcheck_scans": "inference.selfcheck.batch",
    "register_network": "config.plugins.registry",
    "register_loss": "config.plugins.registry",
    "register_metric": "config.plugins.registry",
    "register_method": "models.factory",
    "best_model": "tracking.registry.api",
    "delete_model": "tracking.registry.api",
    "export_model": "tracking.registry.api",
    "find_model": "tracking.registry.api",
    "list_models": "tracking.registry.api",
    "promote_model": "tracking.registry.api",
    "remove_alias": "tracking.registry.api",
}

install_old_import_paths()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
