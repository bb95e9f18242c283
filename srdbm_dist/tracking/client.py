"""Connecting to MLflow, finding or creating its experiments and runs, and explaining its errors."""

import os
import sqlite3
import tempfile
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from mlflow import MlflowClient
from mlflow.entities import Run as MlflowRun
from mlflow.entities import ViewType
from mlflow.exceptions import MlflowException

from srdbm_dist.config.sections import TrackingConfig
from srdbm_dist.errors import SrdbmError, UserError
from srdbm_dist.tracking import artifacts
from srdbm_dist.tracking.command_line import user_name
from srdbm_dist.tracking.failures import (
    describe_mlflow_error,
    describe_read_only_database,
    find_local_cause,
    find_read_only_part,
)
from srdbm_dist.tracking.uris import (
    check_registry_supported,
    mask_passwords,
    registry_uri,
    sqlite_file,
    sqlite_uri,
    tracking_uri,
    uris_by_variable,
)
from srdbm_dist.utils.files import check_writable, file_lock, write_bytes

if TYPE_CHECKING:
    from mlflow.store.entities import PagedList

ID_TAG = "srdbm.id"  # the tag that holds srdbm's own identifier of an MLflow run
USER_TAG = "mlflow.user"
SOURCE_TAG = "mlflow.source.name"
_EXPERIMENTS_PER_REQUEST = 100  # servers and databases limit the length of this list

T = TypeVar("T")


def connect(*, create: bool = True) -> MlflowClient:
    """Return an MLflow client for the configured tracking and registry URIs.

    If an SQLite tracking database was moved or copied, its artefact paths are updated first.

    Args:
        create: Whether to create an SQLite database that does not exist yet.

    Raises:
        UserError: If the registry is Unity Catalog, or an SQLite database is missing while `create`
            is false or its folder is read-only.
    """
    check_registry_supported()
    for variable, uri in uris_by_variable().items():
        database = sqlite_file(uri)
        if database and not database.exists():
            if not create:
                raise UserError(
                    f"There is no registry at {database}. Run this where the model was trained, or "
                    f"set {variable}."
                )
            if find_read_only_part(database):
                raise UserError(describe_read_only_database())
            _create_database(database)
    if database := sqlite_file(tracking_uri()):
        artifacts.repair_artifact_paths(database)
    return MlflowClient(tracking_uri(), registry_uri())


def _create_database(database: Path) -> None:
    """Create an empty MLflow SQLite database atomically, under a lock.

    MLflow creates the tables when it first opens a database. That breaks if a second process joins
    in or the process is killed, so MLflow is given a temporary file.
    """
    lock = database.with_name(database.name + ".lock")
    with file_lock(lock, f"Another process has been creating {database} for minutes.", 300):
        if database.exists():
            return
        with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
            new, copy = Path(folder, "new.db"), Path(folder, "copy.db")
            MlflowClient(sqlite_uri(new), sqlite_uri(new)).search_experiments(max_results=1)
            # MLflow keeps its connection open, so the file alone may lack some of the content.
            with closing(sqlite3.connect(new)) as source, closing(sqlite3.connect(copy)) as target:
                source.backup(target)
            write_bytes(database, copy.read_bytes())


@contextmanager
def explain_mlflow_errors(failure: type[SrdbmError], cure: str) -> Iterator[None]:
    """Turn any error from MLflow, SQLAlchemy or the network into one short message, as a context.

    The message names the MLflow URIs, with passwords masked. An `SrdbmError` passes unchanged,
    and an error with a known cause on this machine becomes a `UserError` with its own cure.

    Args:
        failure: The type of exception to raise.
        cure: A sentence that tells the user what to do, which ends the message.
    """
    try:
        yield
    except SrdbmError:
        raise
    except Exception as error:
        if cause := find_local_cause(error):
            raise UserError(cause) from None
        where = " and ".join(dict.fromkeys((tracking_uri(), registry_uri())))
        message = f"MLflow at {where} failed: {describe_mlflow_error(error)}\n{cure}"
        raise failure(mask_passwords(message)) from None


def experiment_id(client: MlflowClient, name: str) -> str:
    """Return the id of the MLflow experiment with a name, creating the experiment if need be.

    Raises:
        UserError: If the experiment has been deleted in MLflow.
    """
    if (experiment := client.get_experiment_by_name(name)) is None:
        # By default, MLflow would put artefacts under whichever folder a job runs in.
        database = sqlite_file(client.tracking_uri)
        location = (database.parent / artifacts.FOLDER).as_uri() if database else None
        try:
            return client.create_experiment(name, location)
        except MlflowException:
            # Another process may have created the experiment meanwhile, which is not an error.
            if (experiment := client.get_experiment_by_name(name)) is None:
                raise
    if experiment.lifecycle_stage != "active":
        raise UserError(f"The MLflow experiment {name} is deleted. Set tracking.experiment.")
    return experiment.experiment_id


def find_run(client: MlflowClient, experiment: str, identity: str) -> MlflowRun | None:
    """Return the MLflow run that is tagged with an srdbm identifier, or None if there is none.

    Runs are found by a tag, so a job that is killed or moved never starts a second MLflow run. A
    deleted run is returned only if no active run matches.

    Args:
        client: The MLflow client.
        experiment: The name of the experiment to search, which is created if it is missing.
        identity: The value of the run's `srdbm.id` tag.
    """
    experiment_key = experiment_id(client, experiment)
    runs = client.search_runs([experiment_key], f"tags.`{ID_TAG}` = '{identity}'", ViewType.ALL)
    return min(runs, key=lambda run: run.info.lifecycle_stage != "active", default=None)


def find_or_create_run(
    client: MlflowClient, experiment: str, identity: str, name: str, user: str | None = None
) -> MlflowRun:
    """Return the MLflow run that is tagged with an srdbm identifier, creating the run if need be.

    A deleted run is restored, because registered model versions may still point at it.

    Args:
        client: The MLflow client.
        experiment: The name of the experiment.
        identity: The value of the run's `srdbm.id` tag.
        name: The display name to give a new run.
        user: Who did the work of a new run. By default, the user of this process.
    """
    if (run := find_run(client, experiment, identity)) is None:
        experiment_key = experiment_id(client, experiment)
        origin = {USER_TAG: user or user_name(), SOURCE_TAG: "srdbm", "mlflow.source.type": "LOCAL"}
        return client.create_run(experiment_key, tags={ID_TAG: identity, **origin}, run_name=name)
    if run.info.lifecycle_stage != "active":
        client.restore_run(run.info.run_id)
    return run


def fetch_all_pages(search: Callable[..., "PagedList[T]"], **options: Any) -> list[T]:
    """Call a paginated MLflow search until its last page, and return all the results.

    A single call silently stops at the end of the first page.
    """
    page = search(**options)
    results = list(page)
    while page.token:
        page = search(**options, page_token=page.token)
        results += page
    return results


def search_all_runs(client: MlflowClient, query: str, view: int) -> list[MlflowRun]:
    """Return the runs that match an MLflow filter, from all experiments.

    Args:
        client: The MLflow client.
        query: The filter, in MLflow's search syntax.
        view: The `ViewType`, which says whether deleted experiments and runs are included.
    """
    experiments = fetch_all_pages(client.search_experiments, view_type=view)
    ids, runs = [experiment.experiment_id for experiment in experiments], []
    for start in range(0, len(ids), _EXPERIMENTS_PER_REQUEST):
        runs += fetch_all_pages(
            client.search_runs,
            experiment_ids=ids[start : start + _EXPERIMENTS_PER_REQUEST],
            filter_string=query,
            run_view_type=view,
        )
    return runs


def check_connection(experiment: str) -> None:
    """Check that MLflow's tracking store, registry and artefact store can take new runs.

    The SQLite database and the named experiment are created if they are missing. An error from
    the tracking store or the registry propagates.

    Raises:
        UserError: If an SQLite database is read-only, or the artefact store cannot be used.
    """
    _check_local_setup()
    client = connect()
    location = client.get_experiment(experiment_id(client, experiment)).artifact_location
    client.search_registered_models(max_results=1)
    artifacts.check_artifact_store(client, location)


def _check_local_setup() -> None:
    """Raise a `UserError` if the registry is Unity Catalog, or an SQLite database is read-only."""
    check_registry_supported()
    if problem := describe_read_only_database():
        raise UserError(problem)


def check_mlflow(config: TrackingConfig) -> str:
    """Check that MLflow is usable, and return a description of its location for `srdbm doctor`.

    With tracking enabled, these are the checks that are made before jobs are queued. Otherwise
    MLflow only has to respond. A missing SQLite tracking database is not created.

    Raises:
        UserError: If MLflow does not respond, or cannot take the results.
    """
    database = sqlite_file(tracking_uri())
    if database and not os.path.lexists(database):
        _check_local_setup()
        check_writable(database.parent)
        return f"{database} will be created"
    with explain_mlflow_errors(UserError, "Check MLFLOW_TRACKING_URI."):
        if config.enabled:
            check_connection(config.experiment)
        else:
            connect().search_experiments(max_results=1)
    return mask_passwords(tracking_uri())
