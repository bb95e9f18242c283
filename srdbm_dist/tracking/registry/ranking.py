"""Putting versions in order. Scores are compared only within one cohort."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

from srdbm_dist.errors import UserError
from srdbm_dist.metrics.definitions import METRICS, column_of
from srdbm_dist.tracking.registry.filters import spacing_ranges
from srdbm_dist.tracking.registry.versions import Score, Version

_ORDERS: dict[str, Callable[[Version], Any]] = {
    "name": lambda version: (version.name, version.number),
    "created": lambda version: version.created,
    "method": lambda version: version.facts.get("method", "").lower(),
    "spacing": lambda version: spacing_ranges(version.facts.get("spacing", "")),
    "steps": lambda version: -int(version.facts.get("steps", 0)),
    "cohort": lambda version: sorted(str(score.cohort) for score in version.scores),
}


class Placed(NamedTuple):
    version: Version
    score: Score


def rankings(versions: list[Version], metric: str, split: str | None = None) -> list[list[Placed]]:
    """One a cohort, each with its best version first. The cohort to go by comes first.

    A score on scans that the model trained on counts only if that split is asked for.
    """
    sign = -1 if column_of(metric).is_higher_better else 1
    cohorts: dict[str, dict[str, Placed]] = defaultdict(dict)
    for version in versions:
        usable = (s for s in version.scores if metric in s.metrics)
        # Its own way of sampling comes first, as that is what a prediction will use.
        for score in sorted(usable, key=lambda s: (bool(s.sampling), sign * s.metrics[metric])):
            if split == "train" or not (score.seen_scans or score.cohort.split == "train"):
                cohorts[score.cohort.id].setdefault(version.uri, Placed(version, score))
    ranked = (
        sorted(own.values(), key=lambda p: (sign * p.score.metrics[metric], -p.version.number))
        for own in cohorts.values()
    )
    return sorted(ranked, key=_preference)


def _preference(ranking: list[Placed]) -> tuple[Any, ...]:
    """One version alone is no comparison, even on validation subjects."""
    cohort, count = ranking[0].score.cohort, len(ranking)
    return count == 1, cohort.split != "val", -count, -cohort.subjects, str(cohort)


def in_order(versions: list[Version], by: str, split: str | None) -> list[Version]:
    if by in _ORDERS:
        return sorted(versions, key=_ORDERS[by])
    if by not in METRICS:
        choices = ", ".join([*_ORDERS, *METRICS])
        raise UserError(f"--sort {by} is not understood. Choose from {choices}.")
    ranked = (placed.version for ranking in rankings(versions, by, split) for placed in ranking)
    return list({version.uri: version for version in [*ranked, *versions]}.values())
