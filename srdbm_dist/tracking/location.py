"""Where tracking goes, and what a model may be called there. Neither needs MLflow loaded."""

import os
import re
from pathlib import Path
from urllib.parse import unquote

from srdbm_dist.errors import UserError

_SQLITE = "sqlite:///"


def tracking_uri() -> str:
    uri = os.environ.get("MLFLOW_TRACKING_URI") or _SQLITE + "mlflow.db"
    database = sqlite_file(uri)
    return sqlite_uri(database.absolute()) if database else uri


def sqlite_file(uri: str) -> Path | None:
    is_plain_sqlite = uri.startswith(_SQLITE) and "?" not in uri
    return Path(unquote(uri.removeprefix(_SQLITE))) if is_plain_sqlite else None


def sqlite_uri(database: Path) -> str:
    return _SQLITE + str(database).replace("%", "%25").replace("?", "%3F")


def without_password(text: str) -> str:
    return re.sub(r"(://[^/:@\s]*):[^@\s]*@", r"\1:***@", text)


def check_model_name(name: str) -> None:
    if not re.fullmatch(r"\w[\w. -]{0,199}", name):
        raise UserError(
            f"{name!r} cannot name a registered model. Use letters, digits, spaces and . _ -"
        )
