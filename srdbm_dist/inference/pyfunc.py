"""The loader through which `mlflow.pyfunc.load_model` opens a registered srdbm model.

With a loader module, MLflow pickles nothing. Registered models store this module's import path, so
the module must not be moved or renamed.
"""

from pathlib import Path
from typing import Any

import numpy as np

from srdbm_dist.errors import UserError
from srdbm_dist.inference.loading import load_model


class _Pyfunc:
    """A wrapper that gives a trained model the `predict` method that MLflow calls."""

    def __init__(self, folder: Path) -> None:
        # MLflow's loader runs whatever code a model names, so its caller already trusts the model.
        self._model = load_model(folder, trust_code=True)

    def predict(
        self, model_input: np.ndarray, params: dict[str, Any] | None = None
    ) -> np.ndarray | dict[str, np.ndarray | None]:
        """Super-resolve a low-resolution volume.

        Args:
            model_input: The volume, as `Model.restore` takes it. It is converted to float32.
            params: `spacing`, `thickness` and `steps`, as for `Model.restore`, and `interval`.
                MLflow fills in those that are not given with None, or `spacing` with an empty list.

        Returns:
            The high-resolution volume. With `interval`, a dictionary of `voxels` and `interval`.

        Raises:
            UserError: If the volume or a parameter is invalid, or `interval` is asked of a model
                that has no calibrated uncertainty.
        """
        params = params or {}
        model = self._model.with_steps(params.get("steps"))
        if params.get("interval"):
            model.require_intervals()
        result = model.restore(
            _as_float32(model_input),
            spacing=params.get("spacing") or None,
            thickness=params.get("thickness"),
        )
        if params.get("interval"):
            return {"voxels": result.voxels, "interval": result.interval}
        return result.voxels


def _as_float32(values: np.ndarray) -> np.ndarray:
    """Convert an array to float32. MLflow's server hands over JSON's values as Python objects."""
    try:
        array = np.array(values.tolist()) if values.dtype == object else values
        return array.astype(np.float32, casting="same_kind", copy=False)
    except (TypeError, ValueError):
        raise UserError(
            "The input is not an array of real numbers. Give a 3D array, or in JSON a nested list "
            "whose rows are equally long."
        ) from None


def _load_pyfunc(data_path: str) -> _Pyfunc:
    """Load the model in a folder for MLflow, which calls this function by its name."""
    return _Pyfunc(Path(data_path))
