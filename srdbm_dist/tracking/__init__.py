"""Experiment tracking and the model registry, both in MLflow.

The files in a run's folder are the primary record. This package copies them to MLflow, so an MLflow
outage loses nothing. No other package imports MLflow.
"""

import logging
import os

# Set before MLflow is imported. Its usage reports must not leave a hospital network, and its
# default retries would wait minutes for a server that is down.
os.environ.setdefault("MLFLOW_DISABLE_TELEMETRY", "true")
os.environ.setdefault("MLFLOW_HTTP_REQUEST_MAX_RETRIES", "1")
os.environ.setdefault("MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR", "0")
os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "30")
os.environ.setdefault("MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR", "false")
os.environ.setdefault("MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT", "true")
os.environ.setdefault("MLFLOW_LOGGING_LEVEL", "ERROR")

# MLflow logs a database error with a traceback and then raises it, and srdbm reports it in a line.
logging.getLogger("mlflow.store.db.utils").addFilter(lambda record: not record.exc_info)
