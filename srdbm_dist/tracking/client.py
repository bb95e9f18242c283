"""Connecting to MLflow."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from mlflow import MlflowClient
from mlflow.entities import Run as MlflowRun
from mlflow.entities import ViewType
from mlflow.exceptions import MlflowException
from mlflow.store.entities import PagedList

from srdbm_dist.errors import SrdbmError, UserError
from srdbm_dist.tracking import artifacts
from srdbm_dist.tracking.uris import (
    reason_for,
    registry_uri,
    sqlite_file,
    sqlite_uri,
    tracking_uri,
    without_password,
)
from srdbm_dist.utils.files import check_writable, exclusive, published

ID_TAG = "srdbm.id"

T = TypeVar("T")


def connect(*, create: bool = True) -> MlflowClient:
    uris = {"MLFLOW_TRACKING_URI": tracking_uri(), "MLFLOW_REGISTRY_URI": registry_uri()}
    for variable, uri in uris.items():
        database = sqlite_file(uri)
        if database and not database.exists():
            if not create:
                raise UserError(
                    f"There is no registry at {database}. Run this where the model was trained, or "
                    f"set {variable}."
                )
            _create_database(database)
    if database := sqlite_file(tracking_uri()):
        artifacts.follow_move(database)
    return MlflowClient(*uris.values())


def _create_database(database: Path) -> None:
    """MLflow's first migration survives neither a second process nor a kill, so it runs aside."""
    from mlflow.store.db.utils import _initialize_tables, create_sqlalchemy_engine

    lock = database.with_name(database.name + ".lock")
    with exclusive(lock, f"Another process has been creating {database} for minutes.", 300):
        if not database.exists():
            with published(database) as partial:
                engine = create_sqlalchemy_engine(sqlite_uri(partial))
                _initialize_tables(engine)
                engine.dispose()


@contextmanager
def explained(failure: type[SrdbmError], cure: str) -> Iterator[None]:
    """Turns what MLflow, SQLAlchemy and the network raise into one short message."""
    try:
        yield
    except SrdbmError:
        raise
    except Exception as error:
        where = " and ".join(dict.fromkeys((tracking_uri(), registry_uri())))
        message = f"MLflow at {where} failed: {reason_for(error)}\n{cure}"
        raise failure(without_password(message)) from None


def experiment_id(client: MlflowClient, name: str) -> str:
    if (experiment := client.get_experiment_by_name(name)) is None:
        # Left to itself, MLflow would put artefacts under whichever folder a job runs in.
        database = sqlite_file(client.tracking_uri)
        location = (database.parent / artifacts.FOLDER).as_uri() if database else None
        try:
            return client.create_experiment(name, location)
        except MlflowException:
            if (experiment := client.get_experiment_by_name(name)) is None:  # not just a race
                raise
    if experiment.lifecycle_stage != "active":
        raise UserError(f"The MLflow experiment {name} is deleted. Set tracking.experiment.")
    return experiment.experiment_id


def find_run(client: MlflowClient, experiment: str, identity: str) -> MlflowRun | None:
    """Runs are found by a tag, so a job that is killed or moved never starts a second one."""
    where = experiment_id(client, experiment)
    found = client.search_runs([where], f"tags.`{ID_TAG}` = '{identity}'", ViewType.ALL)
    return min(found, key=lambda run: run.info.lifecycle_stage != "active", default=None)


def find_or_create_run(
    client: MlflowClient, experiment: str, identity: str, name: str
) -> MlflowRun:
    """A deleted run is restored: its registered versions still point at it."""
    if (run := find_run(client, experiment, identity)) is None:
        where = experiment_id(client, experiment)
        return client.create_run(where, tags={ID_TAG: identity}, run_name=name)
    if run.info.lifecycle_stage != "active":
        client.restore_run(run.info.run_id)
    return run


def every_page(search: Callable[..., PagedList[T]], **options: Any) -> list[T]:
    """MLflow's searches stop at the end of a page, without a word."""
    found = list(page := search(**options))
    while page.token:
        found += (page := search(**options, page_token=page.token))
    return found


def check_connection(experiment: str) -> None:
    client = connect()
    experiment_id(client, experiment)
    client.search_registered_models(max_results=1)


def reach() -> str:
    """Says where MLflow is, once it has answered. Nothing is created."""
    database = sqlite_file(tracking_uri())
    if database and not database.exists():
        check_writable(database.parent)
        return f"{database} will be created"
    with explained(UserError, "Check MLFLOW_TRACKING_URI."):
        connect().search_experiments(max_results=1)
    return without_password(tracking_uri())
