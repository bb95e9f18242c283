"""Access to the files (artefacts) of MLflow runs, and repair of their paths after a database move.

Files are reached through MLflow's artefact repositories, because `MlflowClient` lists and downloads
by routes that a 2.x server lacks.
"""

import sqlite3
import tempfile
import uuid
from contextlib import closing, suppress
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote, urlparse

from mlflow import MlflowClient
from mlflow.entities import Run as MlflowRun

from srdbm_dist.errors import SrdbmError, UserError, brief
from srdbm_dist.tracking.failures import (
    describe_mlflow_error,
    find_local_cause,
    find_read_only_part,
)
from srdbm_dist.tracking.uris import mask_passwords, sqlite_file
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import find_read_only

if TYPE_CHECKING:
    from mlflow.store.artifact.artifact_repo import ArtifactRepository

FOLDER = "mlartifacts"  # the folder of artefacts, beside an SQLite database
MODEL_ARTEFACT = "model"


def artifact_repository(client: MlflowClient, run: MlflowRun) -> "ArtifactRepository":
    """Return the repository through which an MLflow run's files are listed, sent and fetched."""
    uri, database = run.info.artifact_uri, sqlite_file(client.tracking_uri)
    if database and find_read_only_part(database):  # its paths cannot be repaired after a move
        beside = database.parent / FOLDER / run.info.run_id / "artifacts"
        uri = beside.as_uri() if _exists(beside) else uri
    return _open_repository(client, uri)


def _open_repository(client: MlflowClient, uri: str) -> "ArtifactRepository":
    """Return MLflow's repository for an artefact URI, through a function that is not public."""
    try:
        from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
    except ImportError as error:
        raise _unsupported_mlflow("Artefacts cannot be reached", error) from None
    return get_artifact_repository(uri, tracking_uri=client.tracking_uri)


def _unsupported_mlflow(problem: str, error: Exception) -> UserError:
    """Return the error for an MLflow whose internals differ from those that srdbm relies on."""
    return UserError(
        f"{problem}, because srdbm does not know the internals of MLflow "
        f"{version('mlflow-skinny')} ({brief(error)}). Upgrade srdbm, or install the version of "
        "MLflow in srdbm's constraints.txt."
    )


def list_artifact_names(files: "ArtifactRepository", folder: str | None = None) -> set[str]:
    """Return the names of an MLflow run's files and folders, at the top level or in one folder."""
    return {Path(entry.path).name for entry in files.list_artifacts(folder)}


def check_artifact_store(client: MlflowClient, uri: str) -> None:
    """Check that files can be listed and uploaded at an experiment's artefact URI.

    Raises:
        UserError: If a library is missing, or the store is out of reach or read-only.
    """
    place = urlparse(uri)
    if place.scheme in ("", "file"):
        if folder := find_read_only(Path(unquote(place.path))):
            raise UserError(
                f"{folder} is read-only, so MLflow cannot keep artefacts at {uri}. Make it "
                "writable, or set tracking.experiment to an experiment with another location."
            )
    elif place.scheme != "dbfs":  # Databricks gives access only to the files of a run
        try:
            _try_upload(_open_repository(client, uri))
        except SrdbmError:
            raise
        except Exception as error:
            reason = find_local_cause(error) or (
                f"{describe_mlflow_error(error)}\nCheck the store's address and your credentials "
                "for it, or add tracking.check=false and `srdbm sync` later."
            )
            raise UserError(
                f"MLflow's artefact store {mask_passwords(uri)} cannot be used: {reason}"
            ) from None


def _try_upload(files: "ArtifactRepository") -> None:
    """Upload a small file and list its folder, then delete the folder if the store allows that."""
    target = f"srdbm-check-{uuid.uuid4().hex}"  # several ranks or users may check at once
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "check.txt")
        file.write_text("srdbm uploads this file to check its access. You may delete it.\n")
        files.log_artifact(str(file), target)
    files.list_artifacts(target)
    with suppress(Exception):
        files.delete_artifacts(target)


def repair_artifact_paths(database: Path) -> None:
    """Point a moved or copied MLflow SQLite database at the `mlartifacts` folder beside it.

    MLflow stores absolute paths, which go stale after a move, and has no call to change them.
    Nothing is changed if the paths are already right, if there is no such folder, or if the
    database is read-only.

    Raises:
        UserError: If the database's tables are not the expected ones. It is then left unchanged.
    """
    artefacts_folder = database.parent / FOLDER
    if not artefacts_folder.is_dir() or find_read_only_part(database):
        return
    with closing(sqlite3.connect(database, timeout=30)) as connection:
        try:
            updates = _path_updates(connection, artefacts_folder)
            with connection:
                for statement, values in updates:
                    connection.execute(statement, values)
        except sqlite3.OperationalError as error:
            if not str(error).startswith("no such"):
                raise
            raise _unsupported_mlflow(f"The paths in {database} cannot be updated", error) from None
    if updates:
        log.info("%s was moved. It now points at %s.", database, artefacts_folder)


def _path_updates(
    connection: sqlite3.Connection, artefacts_folder: Path
) -> list[tuple[str, tuple[str, ...]]]:
    """Return the SQL statements, with their values, that point stale artefact paths at a folder.

    A run whose files exist only in the old folder keeps its old path.
    """
    updates: list[tuple[str, tuple[str, ...]]] = []
    if not connection.execute("SELECT name FROM sqlite_master").fetchall():  # an empty database
        return updates
    for (uri,) in connection.execute(
        "SELECT DISTINCT artifact_location FROM experiments"
    ).fetchall():
        old_folder = Path(unquote(urlparse(uri or "").path))
        is_default_location = (uri or "").startswith("file:") and old_folder.name == FOLDER
        if not is_default_location or (
            _exists(old_folder) and old_folder.samefile(artefacts_folder)
        ):
            continue
        statement = "UPDATE experiments SET artifact_location = ? WHERE artifact_location = ?"
        updates.append((statement, (artefacts_folder.as_uri(), uri)))
        for run, old in connection.execute("SELECT run_uuid, artifact_uri FROM runs").fetchall():
            was_left_behind = _exists(old_folder / run) and not (artefacts_folder / run).exists()
            if old.startswith(f"{uri}/") and not was_left_behind:
                new = artefacts_folder.as_uri() + old.removeprefix(uri)
                updates.append(("UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?", (new, run)))
                for column in ("source", "storage_location"):
                    statement = f"UPDATE model_versions SET {column} = replace({column}, ?, ?)"
                    updates.append((statement, (old, new)))
    return updates


def _exists(path: Path) -> bool:
    """Return whether a path exists, counting a path that may not be accessed as missing."""
    try:
        return path.exists()
    except PermissionError:  # someone else's folder
        return False
