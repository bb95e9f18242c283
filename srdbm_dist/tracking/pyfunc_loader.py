"""The module through which MLflow loads a registered model, with or without srdbm installed.

A copy of this file is logged with each model, beside a zip archive of srdbm. MLflow puts that
folder first on `sys.path` for good. A plain copy of the package there would replace the user's own
srdbm in later imports and in spawned workers, so the archive is used only where it is needed.

The copy runs outside the package, and with later versions of srdbm. It may therefore rely only on
`srdbm_dist.errors` and `srdbm_dist.inference.pyfunc`, and this file must keep its path.
"""

import atexit
import shutil
import sys
import tempfile
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from mlflow.exceptions import MlflowException

CODE_ARCHIVE = "srdbm.zip"
_PACKAGE = "srdbm_dist"


class _ServedModel:
    """A wrapper that reports srdbm's errors as MLflow's own errors.

    MLflow's server answers any other exception with a general message and a traceback.
    """

    def __init__(self, model: Any) -> None:
        self._model = model

    def predict(self, model_input: Any, params: dict[str, Any] | None = None) -> Any:
        """Super-resolve a volume with the wrapped model."""
        errors = import_module(f"{_PACKAGE}.errors")
        try:
            return self._model.predict(model_input, params)
        except errors.UserError as error:
            raise MlflowException.invalid_parameter_value(str(error)) from None
        except errors.SrdbmError as error:
            raise MlflowException(str(error)) from None


def _has_recent_srdbm() -> bool:
    """Return whether an srdbm can be imported that is recent enough to read a request's params."""
    spec = find_spec(_PACKAGE)
    folders = (spec and spec.submodule_search_locations) or ()
    return any(Path(folder, "tracking", "pyfunc_loader.py").exists() for folder in folders)


def _add_logged_code_to_path() -> None:
    """Unpack the logged copy of srdbm, and make it the one that this process imports."""
    if _PACKAGE in sys.modules:
        raise MlflowException(
            "This process has imported an srdbm that is older than the model. Upgrade srdbm, or "
            "load the model before importing srdbm_dist."
        )
    folder = tempfile.mkdtemp(prefix="srdbm-code-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    shutil.unpack_archive(Path(__file__).with_name(CODE_ARCHIVE), folder)
    sys.path.insert(0, folder)


def _load_pyfunc(data_path: str) -> _ServedModel:
    """Load the model in a folder for MLflow, which calls this function by its name."""
    if not _has_recent_srdbm():
        _add_logged_code_to_path()
    return _ServedModel(import_module(f"{_PACKAGE}.inference.pyfunc")._load_pyfunc(data_path))
