"""The causes of MLflow's failures, in short messages that name the cure.

This module does not import MLflow, which takes seconds to load.
"""

import re
from pathlib import Path

from srdbm_dist.errors import SrdbmError, brief
from srdbm_dist.tracking.uris import mask_passwords, sqlite_file, uris_by_variable
from srdbm_dist.utils.files import find_read_only

_EXTRA_BY_MODULE = {"boto3": "s3", "botocore": "s3", "psycopg": "postgres"}


def describe_read_only_database() -> str | None:
    """Say which SQLite database or folder of MLflow is read-only, or return None if none is."""
    for variable, uri in uris_by_variable().items():
        database = sqlite_file(uri)
        if database and (path := find_read_only_part(database)):
            return (
                f"{path} is read-only, so MLflow cannot write its database. Make it writable, or "
                f"set {variable} to another database."
            )
    return None


def find_read_only_part(database: Path) -> Path | None:
    """Return the file or folder that keeps an SQLite database from being written, if any.

    SQLite also writes to the database's folder, where it keeps its journal.
    """
    return find_read_only(database) or find_read_only(database.parent)


def find_local_cause(error: BaseException) -> str | None:
    """Return the cause and cure of an MLflow error, if the cause is known to be on this machine."""
    if re.search("readonly database|unable to open database file", str(error)):
        return describe_read_only_database()
    if isinstance(error, ModuleNotFoundError) and error.name:
        extra = _EXTRA_BY_MODULE.get(error.name.partition(".")[0])
        cure = f"Run `pip install '.[{extra}]'` in srdbm's repository." if extra else "Install it."
        return f"MLflow needs the Python module {error.name}, which is missing. {cure}"
    return None


def describe_mlflow_error(error: BaseException) -> str:
    """Return a short reason for a failed MLflow request, with any passwords masked.

    The cure is added for the causes that `find_local_cause` knows, and for a server's two usual
    refusals: a disallowed host name and a missing login.
    """
    if cause := find_local_cause(error):
        return cause
    reason = mask_passwords(str(error) if isinstance(error, SrdbmError) else brief(error))
    if "Invalid Host header" in str(error):
        return f"{reason} Start the server with this host and port in --allowed-hosts."
    if re.search(r"error code 401|not authenticated|UNAUTHENTICATED", str(error)):
        return (
            "it needs a login. Export MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD, or "
            "MLFLOW_TRACKING_TOKEN."
        )
    return reason
