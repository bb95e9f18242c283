"""Sorting registered model versions, and ranking them by their evaluation scores.

Scores are compared only within one cohort: the same slices of the same scans, degraded alike.
"""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

from srdbm_dist.errors import UserError
from srdbm_dist.metrics.definitions import METRIC_NAMES, get_metric
from srdbm_dist.tracking.registry.filters import parse_spacing_ranges
from srdbm_dist.tracking.registry.versions import RegisteredVersion, Score

_SORT_KEYS: dict[str, Callable[[RegisteredVersion], Any]] = {
    "name": lambda version: (version.name, version.number),
    "created": lambda version: version.created,
    "method": lambda version: version.facts.get("method", "").lower(),
    "spacing": lambda version: parse_spacing_ranges(version.facts.get("spacing", "")),
    "steps": lambda version: -int(version.facts.get("steps", 0)),
    "cohort": lambda version: sorted(str(score.cohort) for score in version.scores),
}


class RankedVersion(NamedTuple):
    """An entry in a ranking: a registered model version, and the score by which it is ranked."""

    version: RegisteredVersion
    score: Score


def rank_by_cohort(
    versions: list[RegisteredVersion], metric: str, split: str | None = None
) -> list[list[RankedVersion]]:
    """Rank model versions by a metric, separately for each cohort on which they were evaluated.

    If a version was evaluated with several sampling settings, the score with its default settings
    is used, or failing that its best score. Of equal scores, the higher version number wins.

    Args:
        versions: The versions to rank.
        metric: The name of the metric, such as `psnr`.
        split: Scores on scans that a model was trained on count only if this is `train`. No other
            value has any effect.

    Returns:
        One ranking per cohort, each with its best version first. The cohort that is most suitable
        for choosing a model comes first.
    """
    sign = -1 if get_metric(metric).higher_is_better else 1
    cohorts: dict[str, dict[str, RankedVersion]] = defaultdict(dict)
    for version in versions:
        usable = (s for s in version.scores if metric in s.metrics)
        # Prefer the score with the version's default sampling settings, which prediction will use.
        for score in sorted(usable, key=lambda s: (bool(s.sampling), sign * s.metrics[metric])):
            if split == "train" or not (score.seen_scans or score.cohort.split == "train"):
                cohorts[score.cohort.id].setdefault(version.uri, RankedVersion(version, score))
    ranked = (
        sorted(
            entries.values(),
            key=lambda entry: (sign * entry.score.metrics[metric], -entry.version.number),
        )
        for entries in cohorts.values()
    )
    return sorted(ranked, key=_cohort_priority)


def _cohort_priority(ranking: list[RankedVersion]) -> tuple[Any, ...]:
    """Return the sort key that puts first the cohort that is most suitable for choosing a model.

    Cohorts with several versions come first, because a single version is no comparison, even on
    validation subjects. Ties go to validation cohorts, then to more versions, then to more
    subjects.
    """
    cohort, count = ranking[0].score.cohort, len(ranking)
    return count == 1, cohort.split != "val", -count, -cohort.subjects, str(cohort)


def sort_versions(
    versions: list[RegisteredVersion], by: str, split: str | None
) -> list[RegisteredVersion]:
    """Sort model versions by a property, such as their name, or by an evaluation metric.

    By a metric, each cohort's versions are listed in turn with the best first, and versions without
    a usable score come last. Every version appears once.

    Args:
        versions: The versions to sort.
        by: `name`, `created`, `method`, `spacing`, `steps`, `cohort`, or the name of a metric.
        split: Scores on scans that a model was trained on count only if this is `train`.

    Raises:
        UserError: If `by` is none of those.
    """
    if by in _SORT_KEYS:
        return sorted(versions, key=_SORT_KEYS[by])
    if by not in METRIC_NAMES:
        choices = ", ".join([*_SORT_KEYS, *METRIC_NAMES])
        raise UserError(f"--sort {by} is not understood. Choose from {choices}.")
    ranked = (entry.version for ranking in rank_by_cohort(versions, by, split) for entry in ranking)
    return list({version.uri: version for version in [*ranked, *versions]}.values())
