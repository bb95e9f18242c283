"""Stages and their dependencies: what a command plans, and hands to the launcher to run."""

import math
import os
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from itertools import pairwise
from pathlib import Path
from typing import Self

from srdbm_dist.config.method_specs.spec import Backbone
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import TrackingConfig
from srdbm_dist.jobs.job import JOBS_FOLDER, Job
from srdbm_dist.jobs.states import JobState
from srdbm_dist.tracking.uris import check_registry_supported
from srdbm_dist.utils.files import file_lock

FOLDER_IS_BUSY = "Another srdbm command is working in {}. Wait for it to end."


def do_nothing() -> None:
    """Do nothing, for a stage or workflow that has nothing to check or to write."""


def launch_lock_file(out: Path) -> Path:
    """Return the file that a command locks while it starts or does the work in an output folder."""
    return out / JOBS_FOLDER / "launch.lock"


def lock_output_folder(out: Path) -> AbstractContextManager[None]:
    """Return the lock that keeps other commands and API calls out of an output folder.

    Entering the lock raises `UserError` if another process does not release it within seconds.
    The ranks of a script under torchrun all make the same calls, so they wait for each other.
    """
    lock, refusal = launch_lock_file(out), FOLDER_IS_BUSY.format(out)
    has_other_ranks = os.environ.get("WORLD_SIZE", "1") != "1"
    return file_lock(lock, refusal, math.inf) if has_other_ranks else file_lock(lock, refusal)


@dataclass(frozen=True)
class Stage:
    """The jobs that fill one output folder, such as a training run, and what they need first.

    Planning a stage writes nothing, so a refused command leaves no files behind.

    Attributes:
        out: The output folder, which also identifies the stage within its workflow.
        jobs: The jobs, which run one after another. A complete stage has none.
        claim: Writes the folder's first files. The launcher calls it once all checks have
            passed, even if the stage is complete.
        recheck: Repeats the checks of `out` that planning made, and writes nothing. Planning holds
            no lock, so another command may have used the folder since.
        needs: The folders of the earlier stages of the workflow that must succeed first.
        after: Slurm jobs that other commands have queued, and that must succeed first.
        config: The settings that the jobs use.
        is_tracked: Whether the jobs log to MLflow when `config` enables tracking.
        backbones: The pretrained LPIPS networks to download before the jobs start.
        note: A line to show when the stage starts.
        warnings: Warnings about the settings, to show before anything starts.
        required_settings: What Slurm jobs that are already queued in `out` must have been
            submitted with, to count as this stage's jobs. A value of None matches anything.
        preferred_settings: Settings in which such jobs may differ, with a warning.
        runs_inline: Whether the jobs are plain calls in the launcher's own process, which leave
            no logs or records in `out`.
    """

    out: Path
    jobs: list[Job] = field(default_factory=list)
    claim: Callable[[], None] = do_nothing
    recheck: Callable[[], None] = do_nothing
    needs: Sequence[Path] = ()
    after: Sequence[JobState] = ()
    config: Config | None = None
    is_tracked: bool = False
    backbones: Sequence[Backbone] = ()
    note: str = ""
    warnings: Sequence[str] = ()
    required_settings: Mapping[str, object] = field(default_factory=dict)
    preferred_settings: Mapping[str, object] = field(default_factory=dict)
    runs_inline: bool = False

    @property
    def tracking(self) -> TrackingConfig | None:
        """The MLflow settings of the stage's jobs, or None if no job will log to MLflow."""
        if self.is_tracked and self.config and self.config.tracking.enabled:
            return self.config.tracking
        return None

    @property
    def announcement(self) -> str:
        """The line to show for the stage before any job starts, which may be empty."""
        return self.note or ("" if self.jobs else f"{self.out} is complete.")


@dataclass
class StageChain:
    """Stages that run strictly one after another, such as prepare, train and evaluate.

    `needs` holds the indices of the earlier chains of the workflow that must succeed first.
    """

    stages: list[Stage]
    needs: list[int] = field(default_factory=list)

    @property
    def jobs(self) -> list[Job]:
        """The jobs of all the stages, in the order in which they run."""
        return [job for stage in self.stages for job in stage.jobs]


@dataclass(frozen=True)
class Workflow:
    """All the stages of one command, with a limit on how many run at once.

    A stage that fails stops only the stages that need it.

    Attributes:
        out: The folder that the user gave as --out.
        stages: The stages, each listed after those that it needs.
        config: The settings to print in a dry run, in place of each stage's own.
        name: The name of the local job that supervises stages that run side by side.
        max_parallel: The most chains of stages that run at once. None means one on this machine,
            and no limit on Slurm.
        recheck: Repeats the checks of `out` that planning made, as a stage's `recheck` does.
        write_first_files: Writes the first files in `out`, before any stage is claimed.
        summary: A job in `out` that runs once every stage has ended, even if some failed. It
            takes over the reporting of those failures from the launcher.
        earlier_folders: The folders of the stages that an earlier command planned in `out`.
            Nothing is queued while one that is not in this workflow has active jobs.
        note: A line to show when the workflow starts.
        stage_names: Short names for many similar stages. A dry run then lists these names, and
            prints only the first stage in full.
    """

    out: Path
    stages: Sequence[Stage]
    config: Config | None = None
    name: str = "workflow"
    max_parallel: int | None = None
    recheck: Callable[[], None] = do_nothing
    write_first_files: Callable[[], None] = do_nothing
    summary: Job | None = None
    earlier_folders: Sequence[Path] = ()
    note: str = ""
    stage_names: Sequence[str] = ()

    def __post_init__(self) -> None:
        if any(stage.tracking for stage in self.stages):
            check_registry_supported()

    @classmethod
    def in_sequence(cls, out: Path, stages: Sequence[Stage], config: Config | None) -> Self:
        """Build a workflow in which each stage needs the one before it."""
        linked = [replace(stage, needs=[before.out]) for before, stage in pairwise(stages)]
        return cls(out, [stages[0], *linked], config)

    def claim(self) -> None:
        """Check every folder again, and only then write the workflow's own first files.

        The launcher calls this method once it holds the locks, and before it claims any stage.

        Raises:
            UserError: If another command has put conflicting work into a folder since planning.
        """
        self.recheck()
        for stage in self.stages:
            stage.recheck()
        self.write_first_files()

    @property
    def pending(self) -> list[Stage]:
        """The stages that still have jobs to run."""
        return [stage for stage in self.stages if stage.jobs]

    @property
    def is_parallel(self) -> bool:
        """Whether the workflow has independent branches or a summary, rather than one chain."""
        return self.summary is not None or len(self.chains()) > 1

    def chains(self) -> list[StageChain]:
        """Split the dependency graph into its longest unbranched chains of stages.

        Raises:
            ValueError: If a stage needs a folder that no earlier stage fills.
        """
        dependents = Counter(folder for stage in self.stages for folder in stage.needs)
        chains: list[StageChain] = []
        chain_of: dict[Path, int] = {}
        for stage in self.stages:
            if unknown := [folder for folder in stage.needs if folder not in chain_of]:
                raise ValueError(f"{stage.out} needs {unknown[0]}, which is not an earlier stage.")
            if len(stage.needs) == 1 and dependents[stage.needs[0]] == 1:
                chain_of[stage.out] = chain_of[stage.needs[0]]
                chains[chain_of[stage.out]].stages.append(stage)
            else:
                chain_of[stage.out] = len(chains)
                chains.append(StageChain([stage], [chain_of[folder] for folder in stage.needs]))
        return chains


def settings_in_sections(config: Config, *sections: str) -> dict[str, object]:
    """Return the values of all settings in the named sections, by their dotted keys."""
    return {key: value for key, value in config.flat().items() if key.split(".")[0] in sections}
