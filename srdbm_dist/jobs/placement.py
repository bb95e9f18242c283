"""Where jobs run and on how many ranks, as chosen by --on, --nodes and --ranks-per-node."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from srdbm_dist.errors import UserError
from srdbm_dist.jobs.job import JobKind
from srdbm_dist.jobs.slurm.profile import Profile, load_profile
from srdbm_dist.utils.system import usable_cores, visible_gpus

MAX_LOCAL_TASKS = 8


@dataclass(frozen=True)
class Placement:
    """Where a command's jobs run (on this machine or on Slurm), and on how many nodes and ranks.

    Attributes:
        profile: The site profile with which jobs are submitted to Slurm, or None if no job is
            submitted.
        nodes: The number of nodes of a training job.
        ranks_per_node: The number of training processes on each node.
        is_srun: Whether `srun` has started this process as one rank, in a user's own batch script.
    """

    profile: Profile | None = None
    nodes: int = 1
    ranks_per_node: int = 1
    is_srun: bool = False

    @classmethod
    def from_srun(cls) -> Self:
        """Read the numbers of nodes and ranks from the `srun` call that started this process.

        This is for `--on srun`, in a user's own batch script.

        Raises:
            UserError: If `srun` did not start this process, or the ranks do not fill the nodes
                evenly and in order.
        """
        if "SLURM_STEP_NUM_TASKS" not in os.environ:
            raise UserError("--on srun is for `srun srdbm train …` inside a batch script.")
        tasks, nodes = (int(os.environ[f"SLURM_STEP_NUM_{what}"]) for what in ("TASKS", "NODES"))
        rank, local_rank = int(os.environ["SLURM_PROCID"]), int(os.environ["SLURM_LOCALID"])
        if tasks % nodes or local_rank != rank % (tasks // nodes):
            raise UserError("Ranks must fill nodes evenly and in order. Use --ntasks-per-node.")
        return cls(None, nodes, tasks // nodes, is_srun=True)

    @classmethod
    def parse(cls, on: str, nodes: int = 1, ranks_per_node: int | None = None) -> Self:
        """Build a placement from the values of --on, --nodes and --ranks-per-node.

        Args:
            on: "local", the path of a site profile, or "slurm" for the profile that SRDBM_PROFILE
                names, or else the default profile.
            nodes: The number of nodes of a training job.
            ranks_per_node: The number of training processes on each node. The default is the
                profile's `gpus` for training, or else 1.

        Raises:
            UserError: If the profile is missing or invalid, or a local job is given several nodes.
        """
        if on == "local":
            if nodes > 1:
                raise UserError(
                    f"--nodes {nodes} needs --on slurm. On one machine, use --ranks-per-node."
                )
            return cls(None, 1, ranks_per_node or 1)
        path = os.environ.get("SRDBM_PROFILE") if on == "slurm" else on
        if path and not Path(path).is_file():
            raise UserError(f"There is no profile {path}. --on takes local, slurm or a YAML file.")
        profile = load_profile(Path(path)) if path else Profile()
        return cls(profile, nodes, ranks_per_node or profile.resources("train").gpus or 1)

    @property
    def gpus(self) -> int:
        """The number of GPUs that training may get: one per rank, or 0 if it will get none.

        A profile that does not set `gpus` leaves the choice to the partition, so GPUs are assumed.
        """
        if self.profile:
            may_have_gpus = self.profile.resources("train").gpus != 0
        else:
            may_have_gpus = bool(visible_gpus())
        return self.nodes * self.ranks_per_node if may_have_gpus else 0

    def array_size(self, kind: JobKind, items: int, wanted: int | None) -> int:
        """Choose the number of parallel tasks that share a job's items, such as scans.

        Args:
            kind: The kind of job, which selects the section of the site profile.
            items: The number of items. There are never more tasks than items, but at least one.
            wanted: The number of tasks that the user asked for. The default on Slurm is the
                profile's `array_size`. Locally it is one task per GPU for an evaluation, and
                otherwise one per core, up to `MAX_LOCAL_TASKS`.
        """
        if self.profile:
            default = self.profile.resources(kind).array_size
        else:
            gpus = len(visible_gpus()) if kind == "evaluate" else 0
            default = gpus or min(usable_cores(), MAX_LOCAL_TASKS)
        return max(1, min(items, wanted or default))
