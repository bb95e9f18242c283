"""Connecting to MLflow."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mlflow import MlflowClient
from mlflow.entities import Run as MlflowRun
from mlflow.exceptions import MlflowException

from srdbm_dist.errors import SrdbmError, UserError, brief
from srdbm_dist.files import exclusive, published
from srdbm_dist.tracking.location import sqlite_file, sqlite_uri, tracking_uri, without_password

ID_TAG = "srdbm.id"


def connect(uri: str | None = None, *, create: bool = True) -> MlflowClient:
    uri = uri or tracking_uri()
    database = sqlite_file(uri)
    if database and not database.exists():
        if not create:
            raise UserError(
                f"There is no registry at {database}. Run this where the model was trained, or "
                "set MLFLOW_TRACKING_URI."
            )
        _create_database(database)
    return MlflowClient(uri, registry_uri=uri)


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
        message = f"MLflow at {tracking_uri()} failed: {brief(error)}\n{cure}"
        raise failure(without_password(message)) from None


def experiment_id(client: MlflowClient, name: str) -> str:
    if (experiment := client.get_experiment_by_name(name)) is None:
        # Left to itself, MLflow would put artefacts under whichever folder a job runs in.
        database = sqlite_file(client.tracking_uri)
        artefacts = (database.parent / "mlartifacts").as_uri() if database else None
        try:
            return client.create_experiment(name, artefacts)
        except MlflowException:
            if (experiment := client.get_experiment_by_name(name)) is None:  # not just a race
                raise
    if experiment.lifecycle_stage != "active":
        raise UserError(f"The MLflow experiment {name} is deleted. Set tracking.experiment.")
    return experiment.experiment_id


def find_or_create_run(
    client: MlflowClient, experiment: str, identity: str, name: str
) -> MlflowRun:
    """Runs are found by a tag, so a job that is killed or moved never starts a second one."""
    where = experiment_id(client, experiment)
    found = client.search_runs([where], f"tags.`{ID_TAG}` = '{identity}'", max_results=1)
    return found[0] if found else client.create_run(where, tags={ID_TAG: identity}, run_name=name)


def check_connection(experiment: str) -> None:
    experiment_id(connect(), experiment)
