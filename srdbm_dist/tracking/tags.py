"""The tags by which a registered version can be listed and ranked without fetching its files."""

from collections.abc import Mapping, Sequence
from typing import Any

from srdbm_dist.config.method_specs import describe
from srdbm_dist.config.sections import Fold
from srdbm_dist.models.card import ModelCard
from srdbm_dist.utils.files import json_digest

WEIGHTS_TAG = "srdbm.weights_sha256"
RUN_TAG = "srdbm.run"
LABEL_TAG = "method_label"
FOLDER_TAG = "folder"
EVALUATION_PREFIX = "eval."
ANY = "any"


def version_tags(card: ModelCard) -> dict[str, str]:
    domain, is_any = card.domain, card.domain.acquisition is not None
    tags = {
        WEIGHTS_TAG: card.weights_sha256,
        RUN_TAG: card.run_id,
        "method": card.method.name,
        LABEL_TAG: describe(card).label,
        "factor": ANY if is_any else "x".join(map(str, domain.factor)),
        "kernel": ANY if is_any else domain.kernel,
        "input_spacing": ANY if is_any else _spacing(card, (1, 1, 1)),
        "spacing": ANY if is_any else _spacing(card, domain.factor),
        "steps": str(card.steps_trained),
        "store_fingerprint": card.store_fingerprint,
    }
    if card.parent:
        tags |= {"parent": card.parent.label, "parent_weights_sha256": card.parent.weights_sha256}
    return tags | ({"fold": str(card.fold)} if card.fold else {})


def _spacing(card: ModelCard, factor: Sequence[int]) -> str:
    """Such as 0.5-0.7x0.5-0.7x3, in millimetres, through-plane last."""
    axes = zip(card.domain.smallest_spacing, card.domain.largest_spacing, factor, strict=True)
    return "x".join(
        "-".join(dict.fromkeys(f"{round(mm / times, 2):g}" for mm in ends)) for *ends, times in axes
    )


def cohort_id(settings: Mapping[str, Any]) -> str:
    """The same for evaluations of the same slices of the same scans, degraded alike."""
    return json_digest([settings["scans"], int(settings["eval.slice_stride"])])[:8]


def mean_scores(summary: Mapping[str, Any]) -> dict[str, Any]:
    return {name: spread["mean"] for name, spread in summary["metrics"].items()}


def evaluation_tags(summary: Mapping[str, Any], run_id: str) -> dict[str, str]:
    """Each evaluation has its own, so one on another cohort replaces nothing."""
    settings = summary["settings"]
    prefix = f"{EVALUATION_PREFIX}{settings['eval.split']}-{json_digest(settings)[:6]}."
    about = {
        "cohort": cohort_id(settings),
        "store": summary.get("store"),
        "fold": summary.get("fold") and Fold(*summary["fold"]),
        "sampling": " ".join(summary.get("other_sampling", ())),
        "seen_scans": len(summary.get("seen_scans", ())),
        "subjects": summary["subjects"],
        "run_id": run_id,
    }
    # The scores go last, so that no reader finds one without its cohort.
    facts = {name: value for name, value in about.items() if value} | mean_scores(summary)
    return {prefix + name: str(value) for name, value in facts.items()}
