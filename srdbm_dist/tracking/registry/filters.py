"""Which versions, and which of their scores, a question is about."""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from srdbm_dist.config.sections import SPLITS
from srdbm_dist.errors import UserError
from srdbm_dist.tracking.registry.versions import Cohort, Version
from srdbm_dist.tracking.tags import ANY, WEIGHTS_TAG
from srdbm_dist.utils.console import log

SPACING_TOLERANCE = 0.05

Spacing = str | float | Sequence[float]


def of_method(versions: list[Version], method: str) -> list[Version]:
    """By its label or its method.name, in any case, with wildcards."""

    def fits(version: Version) -> bool:
        names = (version.facts.get(key, "").lower() for key in ("method", "method_name"))
        return any(fnmatchcase(name, method.lower()) for name in names)

    return list(filter(fits, versions))


def of_spacing(versions: list[Version], tag: str, spacing: Spacing) -> list[Version]:
    option = "--" + tag.replace("_", "-")
    wanted = _millimetres(spacing, option)
    if unknown := [v for v in versions if WEIGHTS_TAG in v.facts and tag not in v.facts]:
        log.warning(
            "%s leaves out %d without a recorded spacing, such as %s. `srdbm sync RUN` adds it.",
            *(option, len(unknown), unknown[0].uri),
        )
    return [v for v in versions if tag in v.facts and _covers(v.facts[tag], wanted)]


def _millimetres(spacing: Spacing, option: str) -> list[float]:
    parts = spacing.replace("x", ",").split(",") if isinstance(spacing, str) else spacing
    try:
        values = [float(part) for part in (parts if isinstance(parts, Sequence) else [parts])]
    except ValueError:
        values = []
    if len(values) not in (1, 3) or not all(value > 0 for value in values):
        raise UserError(f"{option} {spacing} is not a spacing. Give 1 or 3 numbers, as in 1,1,4.")
    return values * 3 if len(values) == 1 else values


def spacing_ranges(text: str) -> list[list[float]]:
    """Each axis's ends. There are none for a model that takes any spacing."""
    axes = [] if text in ("", ANY) else text.split("x")
    return [[float(end) for end in axis.split("-")] for axis in axes]


def _covers(text: str, wanted: list[float]) -> bool:
    return all(
        ends[0] * (1 - SPACING_TOLERANCE) <= mm <= ends[-1] * (1 + SPACING_TOLERANCE)
        for ends, mm in zip(spacing_ranges(text), wanted, strict=False)
    )


def scored_on(versions: list[Version], cohort: str | None, split: str | None) -> list[Version]:
    """Those with such scores, and only those scores. `cohort` is an id or a store's name."""
    if split not in (None, *SPLITS):
        raise UserError(f"--split {split} is not understood. Choose from {', '.join(SPLITS)}.")

    def fits(own: Cohort) -> bool:
        store = own.store or ""
        names = (own.id, store, *store.split("/"))
        is_named = cohort is None or any(fnmatchcase(name, cohort.rstrip("/")) for name in names)
        return is_named and split in (None, own.split)

    narrowed = (replace(v, scores=[s for s in v.scores if fits(s.cohort)]) for v in versions)
    return [version for version in narrowed if version.scores]
