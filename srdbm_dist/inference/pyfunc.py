"""The loader through which `mlflow.pyfunc.load_model` opens a registered srdbm model.

With a loader module, MLflow pickles nothing. Registered models store this module's import path, so
the module must not be moved or renamed.
"""

from pathlib import Path
from typing import Any

import numpy as np

from srdbm_dist.inference.loading import load_model


class _Pyfunc:
    """A wrapper that gives a trained model the `predict` method that MLflow calls."""

    def __init__(self, folder: Path) -> None:
        self._model = load_model(folder)

    def predict(self, model_input: np.ndarray, params: dict[str, Any] | None = None) -> np.ndarray:
        """Super-resolve a low-resolution volume, and return the high-resolution volume.

        Args:
            model_input: A float32 volume in RAS order, with the through-plane axis moved last.
            params: Ignored. MLflow's interface includes this argument.
        """
        return self._model.upsample(model_input)


def _load_pyfunc(data_path: str) -> _Pyfunc:
    """Load the model in a folder for MLflow, which calls this function by its name."""
    return _Pyfunc(Path(data_path))
