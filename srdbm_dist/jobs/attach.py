"""Fitting a command's stages to the Slurm jobs that are already at work in their folders."""

import json
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from srdbm_dist.config.resume_keys import differences, recorded_in
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.jobs.job import JOBS_FOLDER
from srdbm_dist.jobs.ledger import Ledger, code_label
from srdbm_dist.jobs.slurm.profile import Profile
from srdbm_dist.jobs.states import JobState, known_states
from srdbm_dist.jobs.workflow import Stage
from srdbm_dist.tracking.uris import destination
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import json_digest
from srdbm_dist.version import code_digest


@dataclass
class Remainder:
    """The `stages` that are left to start, behind the jobs in `after`.

    In a `joined` folder, earlier jobs of the stage are at work, and its claim and ledger stand.
    """

    stages: list[Stage] = field(default_factory=list)
    after: tuple[JobState, ...] = ()
    joined: set[Path] = field(default_factory=set)


def ledger_of(stage: Stage, profile: Profile) -> Ledger:
    kinds = sorted({job.kind for job in stage.jobs})
    profiles = {f"the profile's {k}": json_digest(repr(profile.resources(k)))[:8] for k in kinds}
    preferences = {**stage.preferences, **profiles, **(destination() if stage.is_tracked else {})}
    as_stored = json.loads(json.dumps([stage.demands, preferences], default=str))
    return Ledger(demands=as_stored[0], preferences=as_stored[1])


def remainder(stages: Sequence[Stage], profile: Profile, out: Path) -> Remainder:
    """Refuses where the jobs at work would not do what the stages ask for."""
    cure = f"`srdbm cancel {out}` and run this again"
    states = [settled(s.out, profile.controller_seconds) if s.jobs else [] for s in stages]
    busy = [n for n, jobs in enumerate(states) if any(j.is_active and j.slurm_id for j in jobs)]
    left = Remainder(after=stages[0].after)
    for number, (stage, jobs) in enumerate(zip(stages, states, strict=True)):
        if not stage.jobs or not busy or number > busy[-1]:
            left.stages.append(stage)
            continue
        # A job may have ended between the planning and now.
        present = {job.name for job in jobs if job.is_active or job.state == "done"}
        missing = [job for job in stage.jobs if job.name not in present]
        queued, asked = Ledger.read(stage.out / JOBS_FOLDER) or Ledger(), ledger_of(stage, profile)
        is_changed = number not in busy and _unmet(queued, asked)
        is_a_tail = number == busy[-1] and missing == stage.jobs[len(stage.jobs) - len(missing) :]
        if is_changed or (missing and not is_a_tail):
            raise UserError(
                f"{stage.out} has work left, but the jobs in {stages[busy[-1]].out} are already "
                f"queued without it. Wait for them, or {cure}."
            )
        if number in busy:
            active = [job for job in jobs if job.is_active]
            check_same(stage.out, queued, asked, active, cure)
            left.after = (active[-1],)
            if missing:
                left.stages.append(replace(stage, jobs=missing, note=""))
                left.joined.add(stage.out)
    return left


def settled(out: Path, patience: float) -> list[JobState]:
    """A job that was just cancelled, or whose dependency failed, is not one to queue behind."""
    deadline = time.monotonic() + patience
    states = known_states(out, patience)
    while any(job.is_passing for job in states):
        if time.monotonic() > deadline:
            raise UserError(f"The jobs in {out} are still ending. Run this again when they have.")
        time.sleep(1)
        states = known_states(out, patience)
    return states


def _unmet(queued: Ledger, asked: Ledger) -> list[str]:
    return _changes(queued.demands, {k: v for k, v in asked.demands.items() if v is not None})


def _changes(queued: Mapping[str, Any], now: Mapping[str, Any]) -> list[str]:
    return differences(queued, recorded_in(queued, now))


def check_same(out: Path, queued: Ledger, asked: Ledger, active: list[JobState], cure: str) -> None:
    if unmet := _unmet(queued, asked):
        raise UserError(
            f"The jobs in {out} were queued with other settings:{bullets(unmet)}\n"
            f"Repeat those, or {cure}. Training saves first."
        )
    names = ", ".join(f"{job.name} (job {job.slurm_id})" for job in active)
    log.info("Jobs are already queued for %s: %s.", out, names)
    if kept := _changes(queued.preferences, asked.preferences):
        log.warning("They keep their settings. To change these, %s:%s", cure, bullets(kept))
    if code := _other_code(queued):
        log.warning(
            "They run srdbm %s, as submitted, and not this %s. To use this, %s.",
            *(code, code_label(), cure),
        )


def _other_code(ledger: Ledger | None) -> str | None:
    codes = (job.code for job in (ledger.jobs if ledger else ()) if job.code)
    return next((code for code in codes if code_digest() not in code), None)


def say_if_code_differs(stage: Stage) -> None:
    """New jobs always run the code of the command that starts them, so that a fix takes effect."""
    if code := _other_code(Ledger.read(stage.out / JOBS_FOLDER)):
        log.info("%s goes on with srdbm %s; earlier jobs ran %s.", stage.out, code_label(), code)
