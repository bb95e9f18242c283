"""Pairing the scores of plugins' metrics, which not every evaluation or patient may have."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from srdbm_dist.evaluation.comparison.results import EvaluationResult
from srdbm_dist.metrics.definitions import Metric
from srdbm_dist.metrics.recorded_metrics import EXTRA_METRICS, recorded_metric, with_digits_for


class PairedExtraMetrics(NamedTuple):
    """The plugins' metrics that a comparison shows.

    Attributes:
        evaluations: The evaluations. In each such metric, all that have it hold the same patients.
        metrics: The metrics that at least one evaluation has scores for.
        notes: What a reader must know about missing scores and differing code.
    """

    evaluations: list[EvaluationResult]
    metrics: list[Metric]
    notes: list[str]


def pair_extra_metrics(evaluations: Sequence[EvaluationResult]) -> PairedExtraMetrics:
    """Choose the plugins' metrics to compare, and the patients on which to compare each.

    A metric is shown for the evaluations that have it, on the patients for whom it is defined in
    all of those, so that the means in a column are over the same patients.
    """
    paired = PairedExtraMetrics([replace(e, scores=dict(e.scores)) for e in evaluations], [], [])
    for name in dict.fromkeys(n for e in evaluations for n in e.summary.get(EXTRA_METRICS, ())):
        having = [e for e in paired.evaluations if name in e.summary.get(EXTRA_METRICS, ())]
        records = {e.label: e.summary[EXTRA_METRICS][name] for e in having}
        is_defined = np.isfinite([e.scores[name] for e in having]).all(axis=0)
        if len({record["higher_is_better"] for record in records.values()}) > 1:
            paired.notes.append(
                f"The metric {name} is left out, as the evaluations disagree on whether higher is "
                "better. Evaluate them with the same plugin."
            )
            continue
        if not is_defined.any():
            paired.notes.append(
                f"The metric {name} is left out, as no patient has a score in every evaluation."
            )
            continue
        for evaluation in having:
            evaluation.scores[name] = evaluation.scores[name][is_defined]
        metric = recorded_metric(name, records[having[0].label])
        paired.metrics.append(with_digits_for(metric, (e.scores[name].mean() for e in having)))
        if lacking := [e.label for e in evaluations if e.label not in records]:
            paired.notes.append(
                f"The metric {name} was not scored for {', '.join(lacking)}. To compare it, "
                f"evaluate again with eval.extra_metrics=[{name}] and its file in plugins."
            )
        if len({record["code"] for record in records.values()}) > 1:
            hashes = ", ".join(f"{label}: {record['code']}" for label, record in records.items())
            paired.notes.append(
                f"The metric {name} was scored with different code ({hashes}), so its scores may "
                "not be comparable. Evaluate every model with the same file in plugins."
            )
        if not is_defined.all():
            paired.notes.append(
                f"The metric {name} is compared on {is_defined.sum()} of the {is_defined.size} "
                "patients, as it is undefined for the others in some evaluation."
            )
    return paired
