"""The MLflow tags that describe a registered model version and its evaluation scores.

With these tags, versions can be listed, filtered and ranked without downloading their files.
"""

import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from pydantic import TypeAdapter

from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.config.sections import AnyFold
from srdbm_dist.metrics.recorded_metrics import EXTRA_METRICS
from srdbm_dist.models.card import ModelCard
from srdbm_dist.utils.files import json_digest

WEIGHTS_TAG = "srdbm.weights_sha256"
RUN_TAG = "srdbm.run"  # the id in the training run's run.json, which is not MLflow's run id
LABEL_TAG = "method_label"
FOLDER_TAG = "folder"
EVALUATION_PREFIX = "eval."
# On a registered model, this and a run's id make the tag that holds the run's deleted version.
DELETED_PREFIX = "srdbm.deleted."
ANY = "any"  # the factor, kernel and spacings of an any-spacing model


def version_tags(card: ModelCard) -> dict[str, str]:
    """Return the MLflow tags that describe a model's method, spacing and origin, from its card."""
    domain, is_any_spacing = card.domain, card.domain.acquisition is not None
    tags = {
        WEIGHTS_TAG: card.weights_sha256,
        RUN_TAG: card.run_id,
        "method": card.method.name,
        LABEL_TAG: get_method_spec(card).label,
        "factor": ANY if is_any_spacing else "x".join(map(str, domain.factor)),
        "kernel": ANY if is_any_spacing else domain.kernel,
        "input_spacing": ANY if is_any_spacing else _format_spacing_range(card, (1, 1, 1)),
        "spacing": ANY if is_any_spacing else _format_spacing_range(card, domain.factor),
        "steps": str(card.steps_trained),
        "store_fingerprint": card.store_fingerprint,
    }
    if card.parent:
        tags |= {"parent": card.parent.label, "parent_weights_sha256": card.parent.weights_sha256}
    return tags | ({"fold": str(card.fold)} if card.fold else {})


def _format_spacing_range(card: ModelCard, factor: Sequence[int]) -> str:
    """Format the range of a model's input spacings, divided by a factor, as a tag's value.

    An example is `0.5-0.7x0.5-0.7x3`, in millimetres, with the through-plane axis last.
    """
    axes = zip(card.domain.smallest_spacing, card.domain.largest_spacing, factor, strict=True)
    return "x".join(
        "-".join(dict.fromkeys(f"{round(mm / ratio, 2):g}" for mm in ends)) for *ends, ratio in axes
    )


def cohort_id(settings: Mapping[str, Any]) -> str:
    """Return a short hash that identifies the data on which an evaluation was scored.

    Evaluations share the hash if they scored the same slices of the same scans, degraded in the
    same way, so that their scores can be compared.

    Args:
        settings: The `settings` entry of the evaluation's summary.
    """
    return json_digest([settings["scans"], int(settings["eval.slice_stride"])])[:8]


def mean_scores(summary: Mapping[str, Any]) -> dict[str, Any]:
    """Return the mean of each metric in an evaluation's summary, keyed by the metric's name."""
    return {name: spread["mean"] for name, spread in summary["metrics"].items()}


def evaluation_tags(
    summary: Mapping[str, Any], run_id: str, existing: Collection[str] = ()
) -> dict[str, str]:
    """Return the tags that record an evaluation's cohort and mean scores on a model version.

    The keys start with `eval.SPLIT-COHORT-ID.`, where COHORT is the cohort's id and ID is a hash of
    the evaluation's settings. Another evaluation therefore replaces no earlier scores.

    Args:
        summary: The content of the evaluation's `summary.json`.
        run_id: The id of the MLflow run in which the evaluation is logged.
        existing: The keys of the tags that the version has.
    """
    settings = summary["settings"]
    start, digest = f"{EVALUATION_PREFIX}{settings['eval.split']}", json_digest(settings)[:6]
    prefix = f"{start}-{digest}."  # as earlier versions wrote it; its scores must not appear twice
    if not any(key.startswith(prefix) for key in existing):
        prefix = f"{start}-{cohort_id(settings)}-{digest}."
    details = {
        "cohort": cohort_id(settings),
        "store": summary.get("store"),
        "fold": summary.get("fold") and TypeAdapter(AnyFold).validate_python(summary["fold"]),
        "sampling": " ".join(summary.get("other_sampling", ())),
        "seen_scans": len(summary.get("seen_scans", ())),
        "subjects": summary["subjects"],
        "run_id": run_id,
        EXTRA_METRICS: EXTRA_METRICS in summary and json.dumps(summary[EXTRA_METRICS]),
    }
    # Tags are set one at a time. The scores go last, so that none is read without its cohort.
    values = {name: value for name, value in details.items() if value} | mean_scores(summary)
    return {prefix + name: str(value) for name, value in values.items()}
