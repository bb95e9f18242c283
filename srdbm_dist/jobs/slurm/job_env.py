"""Choosing the environment variables that sbatch sees, and those that a Slurm job receives.

sbatch must not see variables that would override the batch script's options. A job must receive
the variables that say where its results go and let it send them there, such as MLflow's address
and credentials, even on a cluster that exports no variables by default.
"""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatch

from srdbm_dist.jobs.slurm.options import RESERVED_SBATCH_OPTIONS
from srdbm_dist.metrics.lpips_weights import weights_path
from srdbm_dist.tracking.uris import strip_credentials, uris_by_variable

# Slurm's commands need these to reach the controller.
_SLURM_CONNECTION_VARIABLES = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT")
# A notebook sets these for its own display. In a job they break matplotlib, or colour the log.
_NOTEBOOK_VARIABLES = ("MPLBACKEND", "FORCE_COLOR", "CLICOLOR_FORCE")
# The SBATCH_* variables whose names differ from those of the options that they set.
_OPTION_OF_VARIABLE = {
    "SBATCH_ARRAY_INX": "array",
    "SBATCH_MEM_PER_NODE": "mem",
    "SBATCH_REQ_SWITCH": "switches",
    "SBATCH_TIMELIMIT": "time",
}
# The options within each of these groups replace or exclude each other.
GPU_OPTIONS = {"gpus", "gpus-per-node", "gpus-per-socket", "gpus-per-task"}
_EXCLUSIVE_OPTION_GROUPS = (
    GPU_OPTIONS,
    {"mem", "mem-per-cpu", "mem-per-gpu"},
    {"cpus-per-task", "cpus-per-gpu"},
)
# The variables that a job always inherits: those of MLflow, of the storage and databases behind
# it, of certificates and proxies, and of communication between ranks and threading.
_INHERITED_PATTERNS = (
    *("MLFLOW_*", "AWS_*", "AZURE_*", "DATABRICKS_*", "GOOGLE_*", "PG*", "KRB5CCNAME"),
    *("SSL_CERT_*", "*_CA_BUNDLE", "*_PROXY", "NCCL_*", "GLOO_*", "OMP_NUM_THREADS"),
)


@dataclass(frozen=True)
class ExportedEnv:
    """The submitter's environment variables that a job needs, even if the cluster exports none.

    Attributes:
        script_values: The variables that are written into the batch script, with their values.
        inherited_names: The names of the variables that may hold secrets. Only the names go into
            sbatch's --export, and Slurm passes the values on.
    """

    written: Mapping[str, str] = field(default_factory=dict)
    named: Collection[str] = ()


def site_default(option: str) -> str | None:
    """Return the default that the environment sets for an sbatch option, or None if it sets none.

    The default comes from `SBATCH_<OPTION>`, and for "clusters" also from `SLURM_CLUSTERS`.
    """
    for_all_commands = os.environ.get("SLURM_CLUSTERS") if option == "clusters" else None
    return os.environ.get(f"SBATCH_{option.upper()}") or for_all_commands or None


def export_option(policy: str | None, exported_env: ExportedEnv) -> str | None:
    """Build the value of sbatch's --export, adding the names of the variables that a job needs.

    Args:
        policy: The value of --export that the profile or the environment sets, if any.
        exported_env: The variables that the job must receive.

    Returns:
        A comma-separated list, or `policy` unchanged if that already exports every variable.
    """
    items = (policy or "ALL").split(",")
    if "ALL" in map(str.upper, items):
        return policy
    listed = [item for item in items if item.upper() not in ("NONE", "NIL")]
    needed = [
        *exported_env.named,
        *(name for name in _SLURM_CONNECTION_VARIABLES if name in os.environ),
    ]
    return ",".join(dict.fromkeys([*listed, *sorted(needed)])) or policy


def sbatch_environment(options: Collection[str]) -> dict[str, str]:
    """Return the environment for running sbatch, without variables that would override a script.

    An `SBATCH_*` variable is dropped if the script or srdbm sets the same option or a conflicting
    one. The variables of an enclosing Slurm job are dropped too, as they would pass that job's
    numbers of nodes and tasks on to the new job. So are a notebook's display settings.

    Args:
        options: The names of the sbatch options that the script sets.
    """
    set_options = {*options, *RESERVED_SBATCH_OPTIONS}
    set_options.update(*(group for group in _EXCLUSIVE_OPTION_GROUPS if group & set_options))

    def is_kept(name: str, value: str) -> bool:
        if name in _NOTEBOOK_VARIABLES:
            return False
        if name == "SBATCH_GRES" and "gpu" in value and GPU_OPTIONS & set_options:
            return False
        if name.startswith("SBATCH_"):
            option = name.removeprefix("SBATCH_").lower().replace("_", "-")
            return _OPTION_OF_VARIABLE.get(name, option) not in set_options
        describes_enclosing_job = name.startswith(
            ("SLURM_", "SLURMD_", "SRUN_", "SUBMITIT_", "SRDBM_JOB_")
        )
        return not describes_enclosing_job or name in _SLURM_CONNECTION_VARIABLES

    return {name: value for name, value in os.environ.items() if is_kept(name, value)}


def collect_exported_env() -> ExportedEnv:
    """Collect the variables of this process's environment that its Slurm jobs must receive.

    The MLflow URIs, without their secrets, and SRDBM_CACHE are to be written into the batch
    script. Credentials, proxies and similar settings are to be passed on by name only.
    """
    uris = uris_by_variable()
    written = {name: strip_credentials(uri) for name, uri in uris.items()}
    fully_written = {name for name, uri in uris.items() if written[name] == uri}
    named = {
        name for name in os.environ if any(fnmatch(name.upper(), p) for p in _INHERITED_PATTERNS)
    }
    return ExportedEnv(
        written | {"SRDBM_CACHE": str(weights_path().parent.absolute())}, named - fully_written
    )
