"""What the scripts in launch/ share."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from srdbm_dist.experiments.sweep.jobs import Sweeper
from srdbm_dist.experiments.sweep.trials import Planned, sweep_of
from srdbm_dist.jobs.placement import Placement


def count(text: str) -> int:
    if int(text) < 1:
        raise ValueError
    return int(text)


def counts(text: str) -> list[int]:
    return [count(part) for part in text.split(",")]


def script_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", "-o", type=Path, required=True)
    parser.add_argument("--on", default="local", help="local, slurm or a site profile")
    parser.add_argument("--dry-run", action="store_true")
    return parser


def run_to_the_end(
    out: Path, trials: Sequence[Planned], placement: Placement, parallel: int | None, dry_run: bool
) -> bool:
    """Returns whether the results are there. Raises UnfinishedTrials if only some are."""
    sweeper = Sweeper(out, sweep_of(out, trials), trials, placement, parallel)
    return sweeper.launch(wait=True, dry_run=dry_run)
