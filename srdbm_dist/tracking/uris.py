"""MLflow's tracking and registry URIs, and the hiding of their credentials.

This module does not import MLflow, which takes seconds to load.
"""

import os
import re
from pathlib import Path
from urllib.parse import unquote

from srdbm_dist.errors import UserError
from srdbm_dist.utils.system import is_on_network_file_system

_SQLITE = "sqlite:///"


def tracking_uri() -> str:
    """Return MLflow's tracking URI: `MLFLOW_TRACKING_URI`, or else `mlflow.db` in this directory.

    The directory is the working directory, and the path of an SQLite file is made absolute.
    """
    return _absolute(os.environ.get("MLFLOW_TRACKING_URI") or _SQLITE + "mlflow.db")


def registry_uri() -> str:
    """Return MLflow's model registry URI: `MLFLOW_REGISTRY_URI`, or else the tracking URI."""
    return _absolute(os.environ.get("MLFLOW_REGISTRY_URI") or tracking_uri())


def uris_by_variable() -> dict[str, str]:
    """Return the tracking and registry URIs, each under the environment variable that sets it."""
    uris = {"MLFLOW_TRACKING_URI": tracking_uri()}
    if os.environ.get("MLFLOW_REGISTRY_URI"):
        uris["MLFLOW_REGISTRY_URI"] = registry_uri()
    return uris


def _absolute(uri: str) -> str:
    """Make the path in an SQLite URI absolute, and return any other URI unchanged."""
    database = sqlite_file(uri)
    return sqlite_uri(database.absolute()) if database else uri


def public_uris() -> dict[str, str]:
    """Return the MLflow tracking and registry URIs without credentials, safe to store in a file."""
    return {
        "tracking_uri": strip_credentials(tracking_uri()),
        "registry_uri": strip_credentials(registry_uri()),
    }


def sqlite_file(uri: str) -> Path | None:
    """Return the file that an SQLite URI names, or None for other URIs and those with a query."""
    is_plain_sqlite = uri.startswith(_SQLITE) and "?" not in uri
    return Path(unquote(uri.removeprefix(_SQLITE))) if is_plain_sqlite else None


def sqlite_uri(database: Path) -> str:
    """Return the SQLAlchemy URI of an SQLite database file, with `%` and `?` escaped."""
    return _SQLITE + str(database).replace("%", "%25").replace("?", "%3F")


def mask_passwords(text: str) -> str:
    """Replace the passwords and tokens in any URIs within a text by `***`."""
    text = re.sub(r"(?i)([?&;]\w*(?:password|pwd|token|secret)\w*=)[^&;\s]*", r"\1***", text)
    text = re.sub(r"(https?://)[^/:@\s]+@", r"\1***@", text)  # a token in place of a user
    return re.sub(r"(://[^/:@\s]*):\S*@", r"\1:***@", text)


def strip_credentials(uri: str) -> str:
    """Return a URI without its login and query string, as either can hold a password or a token.

    The URI of a local file is returned unchanged.
    """
    if uri.startswith((_SQLITE, "file:", "/")):
        return uri
    return re.sub(r"://.*@", "://", uri.partition("?")[0])


def sqlite_warnings(nodes: int) -> list[str]:
    """Return a warning for each MLflow SQLite file that Slurm jobs would write over a network.

    SQLite's locking is unreliable there. A file gets a warning if it lies on a network file system,
    or if the job has several nodes.

    Args:
        nodes: The number of nodes that the job runs on.
    """
    files = filter(None, map(sqlite_file, dict.fromkeys((tracking_uri(), registry_uri()))))
    return [
        f"Compute nodes will write to {file}, and SQLite's locking is not reliable over a network. "
        "Set MLFLOW_TRACKING_URI to a server, or add tracking.enabled=false and `srdbm sync` later."
        for file in files
        if nodes > 1 or is_on_network_file_system(file)
    ]


def check_registry_supported() -> None:
    """Raise a `UserError` if the model registry is Unity Catalog.

    Unity Catalog cannot search model versions by run or tag, which is how srdbm finds them.
    """
    if registry_uri().partition(":")[0].lower() in ("databricks-uc", "uc"):
        variable = list(uris_by_variable())[-1]  # the registry's, if it has one of its own
        raise UserError(
            f"{variable} names Unity Catalog, which srdbm cannot use as its model registry. Set "
            "it to an MLflow server or database, or add tracking.enabled=false."
        )


def check_model_name(name: str) -> None:
    """Raise a `UserError` unless a name is valid for a model in the MLflow registry."""
    if not re.fullmatch(r"\w[\w. -]{0,199}", name):
        raise UserError(
            f"{name!r} cannot name a registered model. Use letters, digits, spaces and . _ -"
        )
