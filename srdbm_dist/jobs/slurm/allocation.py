"""What to ask Slurm for: the profile's wishes, and what they leave open fitted to the site."""

from dataclasses import dataclass
from importlib.metadata import version
from typing import Self

from srdbm_dist.errors import UserError
from srdbm_dist.jobs.job import Job, JobKind
from srdbm_dist.jobs.slurm.cluster_info import Nodes, Site
from srdbm_dist.jobs.slurm.job_env import GPU_OPTIONS, Carried, export_option, site_default
from srdbm_dist.jobs.slurm.options import by_name
from srdbm_dist.jobs.slurm.profile import Resources

_DEFAULT_MINUTES: dict[JobKind, int] = {
    "prepare": 120,
    "finalise": 60,
    "train": 24 * 60,
    "evaluate": 240,
    "gather": 30,
}
_DEFAULT_CPUS = 4
_USES_GPUS = ("train", "evaluate")


def clusters_of(wanted: Resources) -> str | None:
    return by_name(wanted.options).get("clusters") or site_default("clusters")


@dataclass(frozen=True)
class Allocation:
    """`cpus` are for a task, and `gpus` for a node. `nodes` are those that the job may get."""

    minutes: int
    cpus: int
    gpus: int
    nodes: list[Nodes]
    options: dict[str, str | None]

    @classmethod
    def of(cls, job: Job, wanted: Resources, site: Site, carried: Carried) -> Self:
        options = by_name(wanted.options)
        partition = wanted.partition or site_default("partition")
        nodes, limit = site.nodes_in(partition), site.minutes_in(partition)
        # sbatch accepts such a job and leaves it pending for ever. A QOS may lift the limit.
        if limit and (wanted.time or 0) > limit and not (wanted.qos or site_default("qos")):
            raise UserError(
                f"Slurm would not run {job.describe()}: its partition allows {limit} "
                f"minutes. Lower {job.kind}.time in the profile; jobs requeue at the limit."
            )
        usual_minutes = _DEFAULT_MINUTES[job.kind]
        minutes = wanted.time or min(usual_minutes, limit or usual_minutes)
        usual_cpus = _DEFAULT_CPUS if job.kind in _USES_GPUS else 1
        room = max((each.cpus // job.ranks_per_node for each in nodes), default=usual_cpus)
        cpus = wanted.cpus or max(1, min(usual_cpus, room))
        gpus = job.ranks_per_node if _needs_gpus(job, wanted, nodes) else 0
        typed_gpus = f"{wanted.gpu_type}:{gpus}" if wanted.gpu_type else gpus
        ours = {
            "partition": partition,
            "account": wanted.account,
            "qos": wanted.qos,
            "constraint": wanted.constraint,
            "mem": wanted.memory,
            "cpus-per-task": cpus,
            # Per node, not per task: NCCL needs each rank to see its neighbours' GPUs.
            "gpus-per-node": gpus and typed_gpus,
            "clusters": clusters_of(wanted),
            "export": export_option(options.get("export") or site_default("export"), carried),
        }
        options |= {name: str(value) for name, value in ours.items() if value}
        return cls(minutes, cpus, gpus, nodes, options)

    def leaves_gpus_idle(self, job: Job, wanted: Resources) -> bool:
        """Whether it asks for none of its partition's GPUs only because torch has no CUDA."""
        is_open = wanted.gpus is None and not _asks_by_option(wanted) and job.kind == "train"
        return is_open and not self.gpus and any(each.gpus for each in self.nodes)

    def waits_for_nodes(self, job: Job) -> bool:
        """Whether a partition has the nodes for it, but with some out of service."""
        cpus = self.cpus * job.ranks_per_node
        fitting = [each for each in self.nodes if each.cpus >= cpus and each.gpus >= self.gpus]
        for name in {each.partition for each in fitting if not each.is_in_service}:
            if sum(each.count for each in fitting if each.partition == name) >= job.nodes:
                return True
        return False


def _asks_by_option(wanted: Resources) -> bool:
    options = by_name(wanted.options)
    return bool(GPU_OPTIONS & options.keys()) or "gpu" in (options.get("gres") or "")


def _needs_gpus(job: Job, wanted: Resources, nodes: list[Nodes]) -> bool:
    if _asks_by_option(wanted):
        return False
    if wanted.gpus is not None:
        return wanted.gpus > 0
    # Another interpreter has a torch of its own, of which nothing is known here.
    may_have_cuda = bool(wanted.python) or not version("torch").endswith("+cpu")
    return job.kind in _USES_GPUS and may_have_cuda and any(each.gpus for each in nodes)
