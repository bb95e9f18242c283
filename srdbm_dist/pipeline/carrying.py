"""The variables that decide where a job's results go, and whether it may send them there."""

import os
from fnmatch import fnmatch

from srdbm_dist.cluster.environment import Carried
from srdbm_dist.metrics.lpips_weights import weights_path
from srdbm_dist.tracking.location import registry_uri, tracking_uri, without_secrets

# MLflow's own, those of the stores behind it, and what a network may need to reach them.
_BY_NAME = (
    *("MLFLOW_*", "AWS_*", "AZURE_*", "DATABRICKS_*", "GOOGLE_*", "PG*", "KRB5CCNAME"),
    *("SSL_CERT_*", "*_CA_BUNDLE", "*_PROXY", "NCCL_*", "GLOO_*", "OMP_NUM_THREADS"),
)


def carried_variables() -> Carried:
    uris = {"MLFLOW_TRACKING_URI": tracking_uri()}
    if os.environ.get("MLFLOW_REGISTRY_URI"):
        uris["MLFLOW_REGISTRY_URI"] = registry_uri()
    written = {name: without_secrets(uri) for name, uri in uris.items()}
    whole = {name for name, uri in uris.items() if written[name] == uri}
    named = {name for name in os.environ if any(fnmatch(name.upper(), p) for p in _BY_NAME)}
    return Carried(written | {"SRDBM_CACHE": str(weights_path().parent.absolute())}, named - whole)
