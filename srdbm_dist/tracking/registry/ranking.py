"""Sorting registered model versions, and ranking them by their evaluation scores.

Scores are compared only within one cohort: the same slices of the same scans, degraded alike.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

from srdbm_dist.errors import UserError
from srdbm_dist.metrics.definitions import METRICS
from srdbm_dist.tracking.registry.filters import parse_spacing_ranges
from srdbm_dist.tracking.registry.versions import RegisteredVersion, Score
from srdbm_dist.utils.console import log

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


def choose_name(
    option: str, given: str, versions: list[RegisteredVersion], others: Iterable[str] = ()
) -> str:
    """Return the metric that an option names, among the built-in ones and those of some versions.

    Args:
        option: The option's flag, for the error message.
        given: The option's value. Only the name of a plugin's metric is case-sensitive.
        versions: The versions whose evaluations supply the plugins' metrics.
        others: Further choices.

    Raises:
        UserError: If the value is none of the choices.
    """
    extra = sorted({name for v in versions for score in v.scores for name in score.extra_metrics})
    if given in extra:
        return given
    if given.lower() in (fixed := [*others, *METRICS]):
        return given.lower()
    raise UserError(
        f"{option} {given} is not understood. Choose from {', '.join([*fixed, *extra])}. A "
        "plugin's metric is a choice once a version is evaluated with eval.extra_metrics."
    )


def _is_higher_better(versions: list[RegisteredVersion], metric: str) -> bool:
    """Return a metric's direction, which for a plugin's metric is recorded with its scores."""
    if metric in METRICS:
        return METRICS[metric].higher_is_better
    scores = (s for version in versions for s in version.scores if metric in s.extra_metrics)
    directions = {score.definition(metric).higher_is_better for score in scores}
    if len(directions) > 1:
        raise UserError(
            f"The evaluations disagree on whether a higher {metric} is better. Narrow the choice "
            "by a model's name or --cohort, or evaluate again with the metric under a new name."
        )
    return True in directions


def warn_of_differing_code(ranking: list[RankedVersion], metric: str) -> None:
    """Warn if the scores in one cohort's ranking come from different versions of a metric."""
    codes = {
        v.uri: s.extra_metrics[metric]["code"] for v, s in ranking if metric in s.extra_metrics
    }
    if len({*codes.values()}) > 1:
        log.warning(
            "The metric %s was scored with different code (%s), so the ranking may mislead. "
            "Evaluate every version with the same file in plugins.",
            *(metric, ", ".join(f"{uri}: {code}" for uri, code in codes.items())),
        )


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
    sign = -1 if _is_higher_better(versions, metric) else 1
    cohorts: dict[str, dict[str, RankedVersion]] = defaultdict(dict)
    for version in versions:
        usable = (
            s
            for s in version.scores
            if metric in s.metrics and (metric in METRICS or metric in s.extra_metrics)
        )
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


def choose_sort_key(given: str, versions: list[RegisteredVersion]) -> str:
    """Return the property or metric that `--sort` names, and raise `UserError` for any other."""
    return choose_name("--sort", given, versions, _SORT_KEYS)


def sort_versions(
    versions: list[RegisteredVersion], by: str, split: str | None
) -> list[RegisteredVersion]:
    """Sort model versions by a property, such as their name, or by an evaluation metric.

    By a metric, each cohort's versions are listed in turn with the best first, and versions without
    a usable score come last. Every version appears once.

    Args:
        versions: The versions to sort.
        by: `name`, `created`, `method`, `spacing`, `steps`, `cohort`, or the name of a metric, as
            `choose_sort_key` returns it.
        split: Scores on scans that a model was trained on count only if this is `train`.
    """
    if by in _SORT_KEYS:
        return sorted(versions, key=_SORT_KEYS[by])
    rankings = rank_by_cohort(versions, by, split)
    for ranking in rankings:
        warn_of_differing_code(ranking, by)
    ranked = (entry.version for ranking in rankings for entry in ranking)
    return list({version.uri: version for version in [*ranked, *versions]}.values())
