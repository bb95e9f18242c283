"""MLflow loads registered models through this module, so nothing is pickled.

Registered models name it: it must keep its import path.
"""

from pathlib import Path
from typing import Any

import numpy as np

from srdbm_dist.inference.loading import load_model


class _Pyfunc:
    def __init__(self, folder: Path) -> None:
        self._model = load_model(folder)

    def predict(self, model_input: np.ndarray, params: dict[str, Any] | None = None) -> np.ndarray:
        """An LR volume in RAS order with its through-plane axis last, to the HR volume."""
        return self._model.upsample(model_input)


def _load_pyfunc(data_path: str) -> _Pyfunc:
    return _Pyfunc(Path(data_path))
