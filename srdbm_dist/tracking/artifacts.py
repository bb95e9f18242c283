"""A run's files in MLflow.

The client lists and downloads by routes that a 2.x server lacks. Its repositories do not.
"""

import sqlite3
from contextlib import closing
from pathlib import Path
from urllib.parse import unquote, urlparse

from mlflow import MlflowClient
from mlflow.entities import Run as MlflowRun
from mlflow.store.artifact.artifact_repo import ArtifactRepository
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

from srdbm_dist.errors import UserError
from srdbm_dist.utils.console import log

FOLDER = "mlartifacts"  # beside an SQLite file
MODEL_ARTEFACT = "model"


def files_of(client: MlflowClient, run: MlflowRun) -> ArtifactRepository:
    return get_artifact_repository(run.info.artifact_uri, tracking_uri=client.tracking_uri)


def names_in(files: ArtifactRepository, folder: str | None = None) -> set[str]:
    return {Path(entry.path).name for entry in files.list_artifacts(folder)}


def follow_move(database: Path) -> None:
    """MLflow stores absolute paths. After a move or a copy, points them at the files beside it."""
    here = database.parent / FOLDER
    if not here.is_dir():
        return
    with closing(sqlite3.connect(database, timeout=30)) as connection:
        moves = _moves(connection, here)
        try:
            with connection:
                for statement, values in moves:
                    connection.execute(statement, values)
        except sqlite3.OperationalError as error:
            raise UserError(
                f"{database} was moved, and its paths cannot be updated ({error}). Copy it and "
                f"{FOLDER} to a folder that you can write to."
            ) from None
    if moves:
        log.info("%s was moved. It now points at %s.", database, here)


def _moves(connection: sqlite3.Connection, here: Path) -> list[tuple[str, tuple[str, ...]]]:
    moves: list[tuple[str, tuple[str, ...]]] = []
    tables = {name for (name,) in connection.execute("SELECT name FROM sqlite_master")}
    if not {"experiments", "runs", "model_versions"} <= tables:
        return moves
    for (uri,) in connection.execute(
        "SELECT DISTINCT artifact_location FROM experiments"
    ).fetchall():
        before = Path(unquote(urlparse(uri or "").path))
        is_ours = (uri or "").startswith("file:") and before.name == FOLDER
        if not is_ours or (_exists(before) and before.samefile(here)):
            continue
        change = "UPDATE experiments SET artifact_location = ? WHERE artifact_location = ?"
        moves.append((change, (here.as_uri(), uri)))
        for run, old in connection.execute("SELECT run_uuid, artifact_uri FROM runs").fetchall():
            was_left_behind = _exists(before / run) and not (here / run).exists()
            if old.startswith(f"{uri}/") and not was_left_behind:
                new = here.as_uri() + old.removeprefix(uri)
                moves.append(("UPDATE runs SET artifact_uri = ? WHERE run_uuid = ?", (new, run)))
                for column in ("source", "storage_location"):
                    change = f"UPDATE model_versions SET {column} = replace({column}, ?, ?)"
                    moves.append((change, (old, new)))
    return moves


def _exists(path: Path) -> bool:
    try:
        return path.exists()
    except PermissionError:  # someone else's folder
        return False
