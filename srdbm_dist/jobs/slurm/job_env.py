"""The variables that sbatch reads, and those that a job must get.

The variables that decide where a job's results go, and whether it may send them there.
"""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from fnmatch import fnmatch

from srdbm_dist.jobs.slurm.options import OURS_IN_SBATCH
from srdbm_dist.metrics.lpips_weights import weights_path
from srdbm_dist.tracking.uris import registry_uri, tracking_uri, without_secrets

_KEPT_FROM_SLURM = ("SLURM_CONF", "SLURM_CONF_SERVER", "SLURM_JWT")
_OPTION_OF = {
    "SBATCH_ARRAY_INX": "array",
    "SBATCH_MEM_PER_NODE": "mem",
    "SBATCH_REQ_SWITCH": "switches",
    "SBATCH_TIMELIMIT": "time",
}
# One option of a group stands in for the others, or excludes them.
GPU_OPTIONS = {"gpus", "gpus-per-node", "gpus-per-socket", "gpus-per-task"}
_GROUPS = (GPU_OPTIONS, {"mem", "mem-per-cpu", "mem-per-gpu"}, {"cpus-per-task", "cpus-per-gpu"})


@dataclass(frozen=True)
class Carried:
    """What a job needs of the submitter's variables, even at a site that passes none on.

    `written` go into its script. `named` may be secret, so Slurm is told only their names.
    """

    written: Mapping[str, str] = field(default_factory=dict)
    named: Collection[str] = ()


def site_default(option: str) -> str | None:
    for_all_commands = os.environ.get("SLURM_CLUSTERS") if option == "clusters" else None
    return os.environ.get(f"SBATCH_{option.upper()}") or for_all_commands or None


def export_option(policy: str | None, carried: Carried) -> str | None:
    """The site's or the profile's --export, with what is carried added to it."""
    items = (policy or "ALL").split(",")
    if "ALL" in map(str.upper, items):
        return policy
    listed = [item for item in items if item.upper() not in ("NONE", "NIL")]
    needed = [*carried.named, *(name for name in _KEPT_FROM_SLURM if name in os.environ)]
    return ",".join(dict.fromkeys([*listed, *sorted(needed)])) or policy


def for_sbatch(options: Collection[str]) -> dict[str, str]:
    """The environment, less what would override a script with these options.

    Slurm's own variables go too: from inside an allocation they would pass its shape on.
    """
    taken = {*options, *OURS_IN_SBATCH}
    taken.update(*(group for group in _GROUPS if group & taken))

    def is_kept(name: str, value: str) -> bool:
        if name == "SBATCH_GRES" and "gpu" in value and GPU_OPTIONS & taken:
            return False
        if name.startswith("SBATCH_"):
            option = name.removeprefix("SBATCH_").lower().replace("_", "-")
            return _OPTION_OF.get(name, option) not in taken
        is_of_a_job = name.startswith(("SLURM_", "SLURMD_", "SRUN_", "SUBMITIT_", "SRDBM_JOB_"))
        return not is_of_a_job or name in _KEPT_FROM_SLURM

    return {name: value for name, value in os.environ.items() if is_kept(name, value)}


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
