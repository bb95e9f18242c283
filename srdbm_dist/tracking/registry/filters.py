"""Filtering registered model versions by method, by voxel spacing, and by evaluation cohort."""

from collections.abc import Sequence
from dataclasses import replace
from fnmatch import fnmatchcase

from srdbm_dist.config.method_specs import family_of
from srdbm_dist.config.sections import SPLITS
from srdbm_dist.errors import UserError
from srdbm_dist.tracking.registry.versions import Cohort, RegisteredVersion
from srdbm_dist.tracking.tags import ANY, WEIGHTS_TAG
from srdbm_dist.utils.console import log

SPACING_TOLERANCE = 0.05  # the fraction by which a spacing may lie outside a model's range

Spacing = str | float | Sequence[float]


def filter_by_method(versions: list[RegisteredVersion], method: str) -> list[RegisteredVersion]:
    """Return the model versions whose method label or `method.name` matches a pattern.

    The pattern may hold shell wildcards, and letter case is ignored. The name of a family, such as
    `srdbm`, matches all of its models.
    """

    def fits(version: RegisteredVersion) -> bool:
        label, name = version.facts.get("method", ""), version.facts.get("method_name", "")
        names = label, name, family_of(name)
        return any(fnmatchcase(each.lower(), method.lower()) for each in names)

    return list(filter(fits, versions))


def filter_by_spacing(
    versions: list[RegisteredVersion], tag: str, spacing: Spacing
) -> list[RegisteredVersion]:
    """Return the model versions whose training range includes a voxel spacing, within 5%.

    An any-spacing model always passes. Versions without a recorded spacing are left out, with a
    warning if srdbm registered them.

    Args:
        versions: The versions to filter.
        tag: `spacing` to test the output's spacing, or `input_spacing` to test the input's.
        spacing: Millimetres, as one number, or three with the through-plane axis last, or as text
            such as `1,1,4` or `1x1x4`.

    Raises:
        UserError: If `spacing` is not one or three positive numbers.
    """
    option = "--" + tag.replace("_", "-")
    wanted = _parse_spacing(spacing, option)
    if unknown := [v for v in versions if WEIGHTS_TAG in v.facts and tag not in v.facts]:
        log.warning(
            "%s leaves out %d without a recorded spacing, such as %s. `srdbm sync RUN` records a "
            "version's spacing.",
            *(option, len(unknown), unknown[0].uri),
        )
    return [v for v in versions if tag in v.facts and _covers(v.facts[tag], wanted)]


def _parse_spacing(spacing: Spacing, option: str) -> list[float]:
    """Parse a spacing into three values in millimetres, naming the flag `option` in any error."""
    parts = spacing.replace("x", ",").split(",") if isinstance(spacing, str) else spacing
    try:
        values = [float(part) for part in (parts if isinstance(parts, Sequence) else [parts])]
    except ValueError:
        values = []
    if len(values) not in (1, 3) or not all(value > 0 for value in values):
        raise UserError(f"{option} {spacing} is not a spacing. Give 1 or 3 numbers, as in 1,1,4.")
    return values * 3 if len(values) == 1 else values


def parse_spacing_ranges(text: str) -> list[list[float]]:
    """Parse a spacing tag such as `0.5-0.7x0.5-0.7x3` into a range in millimetres for each axis.

    The example gives `[[0.5, 0.7], [0.5, 0.7], [3.0]]`. The list is empty for an any-spacing model,
    and for an empty tag.
    """
    axes = [] if text in ("", ANY) else text.split("x")
    return [[float(end) for end in axis.split("-")] for axis in axes]


def _covers(text: str, wanted: list[float]) -> bool:
    """Return whether the ranges in a spacing tag include the wanted spacing along every axis."""
    return all(
        ends[0] * (1 - SPACING_TOLERANCE) <= mm <= ends[-1] * (1 + SPACING_TOLERANCE)
        for ends, mm in zip(parse_spacing_ranges(text), wanted, strict=False)
    )


def filter_by_cohort(
    versions: list[RegisteredVersion], cohort: str | None, split: str | None
) -> list[RegisteredVersion]:
    """Return the model versions that were scored on a cohort and split, with only those scores.

    Args:
        versions: The versions to filter.
        cohort: A cohort's id, or the folder name of its store (the prepared data set), with
            optional shell wildcards. None accepts any cohort.
        split: `train`, `val` or `test`. None accepts any split.

    Raises:
        UserError: If `split` is not one of those names.
    """
    if split not in (None, *SPLITS):
        raise UserError(f"--split {split} is not understood. Choose from {', '.join(SPLITS)}.")

    def fits(scored: Cohort) -> bool:
        store = scored.store or ""
        names = (scored.id, store, *store.split("/"))
        is_named = cohort is None or any(fnmatchcase(name, cohort.rstrip("/")) for name in names)
        return is_named and split in (None, scored.split)

    narrowed = (replace(v, scores=[s for s in v.scores if fits(s.cohort)]) for v in versions)
    return [version for version in narrowed if version.scores]
