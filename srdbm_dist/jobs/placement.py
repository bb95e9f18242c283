"""Where jobs run: the meaning of --on, --nodes and --ranks-per-node."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from srdbm_dist.errors import UserError
from srdbm_dist.jobs.job import JobKind
from srdbm_dist.jobs.slurm.profile import Profile, load_profile
from srdbm_dist.utils.system import usable_cores, visible_gpus

MOST_LOCAL_TASKS = 8


@dataclass(frozen=True)
class Placement:
    """`profile` is None for this machine."""

    profile: Profile | None = None
    nodes: int = 1
    ranks_per_node: int = 1
    is_srun: bool = False

    @classmethod
    def from_srun(cls) -> Self:
        """Read the placement from the `srun` that started this process in a user's own script."""
        if "SLURM_STEP_NUM_TASKS" not in os.environ:
            raise UserError("--on srun is for `srun srdbm train …` inside a batch script.")
        tasks, nodes = (int(os.environ[f"SLURM_STEP_NUM_{what}"]) for what in ("TASKS", "NODES"))
        rank, local_rank = int(os.environ["SLURM_PROCID"]), int(os.environ["SLURM_LOCALID"])
        if tasks % nodes or local_rank != rank % (tasks // nodes):
            raise UserError("Ranks must fill nodes evenly and in order. Use --ntasks-per-node.")
        return cls(None, nodes, tasks // nodes, is_srun=True)

    @classmethod
    def parse(cls, on: str, nodes: int = 1, ranks_per_node: int | None = None) -> Self:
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
        """Those that training may get. A profile that is silent leaves it to the partition."""
        has_some = self.profile.resources("train").gpus != 0 if self.profile else visible_gpus()
        return self.nodes * self.ranks_per_node if has_some else 0

    def array_size(self, kind: JobKind, items: int, wanted: int | None) -> int:
        if self.profile:
            usual = self.profile.resources(kind).array_size
        else:
            gpus = len(visible_gpus()) if kind == "evaluate" else 0
            usual = gpus or min(usable_cores(), MOST_LOCAL_TASKS)
        return max(1, min(items, wanted or usual))
