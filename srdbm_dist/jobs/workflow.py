"""A planned stage: its jobs, and what must be known or done before they start."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from srdbm_dist.config.method_specs.spec import Backbone
from srdbm_dist.jobs.job import Job
from srdbm_dist.jobs.states import JobState


@dataclass(frozen=True)
class Stage:
    """`claim` marks the folder as taken. A complete stage has no jobs.

    Jobs that are already queued stand in for this stage's own if they have the same `demands`, of
    which None asks for nothing. Other `preferences` only earn a warning.
    """

    out: Path
    jobs: list[Job] = field(default_factory=list)
    claim: Callable[[], None] = lambda: None
    backbones: Sequence[Backbone] = ()
    is_tracked: bool = False
    note: str = ""
    warnings: Sequence[str] = ()
    after: tuple[JobState, ...] = ()  # queued by other commands, and to succeed first
    demands: Mapping[str, object] = field(default_factory=dict)
    preferences: Mapping[str, object] = field(default_factory=dict)
