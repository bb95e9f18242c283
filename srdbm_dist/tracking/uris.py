"""Where tracking goes, and what a model may be called there. Neither needs MLflow loaded."""

import os
import re
from pathlib import Path
from urllib.parse import unquote

from srdbm_dist.errors import UserError, brief
from srdbm_dist.utils.system import is_on_a_network

_SQLITE = "sqlite:///"


def tracking_uri() -> str:
    return _absolute(os.environ.get("MLFLOW_TRACKING_URI") or _SQLITE + "mlflow.db")


def registry_uri() -> str:
    return _absolute(os.environ.get("MLFLOW_REGISTRY_URI") or tracking_uri())


def _absolute(uri: str) -> str:
    database = sqlite_file(uri)
    return sqlite_uri(database.absolute()) if database else uri


def destination() -> dict[str, str]:
    """Fit to be written down."""
    return {
        "tracking_uri": without_secrets(tracking_uri()),
        "registry_uri": without_secrets(registry_uri()),
    }


def sqlite_file(uri: str) -> Path | None:
    is_plain_sqlite = uri.startswith(_SQLITE) and "?" not in uri
    return Path(unquote(uri.removeprefix(_SQLITE))) if is_plain_sqlite else None


def sqlite_uri(database: Path) -> str:
    return _SQLITE + str(database).replace("%", "%25").replace("?", "%3F")


def without_password(text: str) -> str:
    text = re.sub(r"(?i)([?&;]\w*(?:password|pwd|token|secret)\w*=)[^&;\s]*", r"\1***", text)
    text = re.sub(r"(https?://)[^/:@\s]+@", r"\1***@", text)  # a token in place of a user
    return re.sub(r"(://[^/:@\s]*):\S*@", r"\1:***@", text)


def reason_for(error: BaseException) -> str:
    """Why a request failed, with the cure for a server's two usual refusals."""
    said = without_password(brief(error))
    if "Invalid Host header" in str(error):
        return f"{said} Start the server with this host and port in --allowed-hosts."
    if re.search(r"error code 401|not authenticated|UNAUTHENTICATED", str(error)):
        return (
            "it needs a login. Export MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, or "
            "MLFLOW_TRACKING_TOKEN."
        )
    return said


def without_secrets(uri: str) -> str:
    """Without its login and its query, since either can hold a password or a token."""
    if uri.startswith((_SQLITE, "file:", "/")):
        return uri
    return re.sub(r"://.*@", "://", uri.partition("?")[0])


def sqlite_warnings(nodes: int) -> list[str]:
    """For jobs on Slurm, which write from other machines than this one."""
    files = filter(None, map(sqlite_file, dict.fromkeys((tracking_uri(), registry_uri()))))
    return [
        f"Compute nodes will write to {file}, and SQLite's locking is not reliable over a network. "
        "Set MLFLOW_TRACKING_URI to a server, or add tracking.enabled=false and `srdbm sync` later."
        for file in files
        if nodes > 1 or is_on_a_network(file)
    ]


def check_model_name(name: str) -> None:
    if not re.fullmatch(r"\w[\w. -]{0,199}", name):
        raise UserError(
            f"{name!r} cannot name a registered model. Use letters, digits, spaces and . _ -"
        )
