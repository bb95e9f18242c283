"""Splits and folds that follow a column of the manifest, with the checks of that column.

A column such as the site can stratify the subjects, or have whole values held out.
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping

from srdbm_dist.config.sections import SPLITS, ColumnFold, DataConfig, Split
from srdbm_dist.data.splits import (
    assign_splits,
    assign_stratified_splits,
    held_out_groups,
    held_out_stratified,
)
from srdbm_dist.errors import UserError
from srdbm_dist.utils.console import log
from srdbm_dist.utils.grouping import group_by

# For each scan, its subject and the text in its other manifest columns, by heading.
Rows = Collection[tuple[str, Mapping[str, str]]]
_SMALL_STRATA_CURE = "Merge rare values, or put numbers such as ages into a few ranges."


def subject_values(rows: Rows, column: str, setting: str) -> dict[str, str]:
    """Return each subject's value in a column. It is enough that one of its scans has the value.

    Args:
        rows: The subject and the columns of each scan.
        column: The column's heading.
        setting: The setting that names the column, for error messages.

    Raises:
        UserError: No scan has the column, a subject has no value or several, or two values differ
            only in their spelling.
    """
    headings = {heading for _, columns in rows for heading in columns}
    if column not in headings:
        known = f"The scans have: {_first_few(headings)}. " if headings else ""
        raise UserError(
            f"{setting}: no scan has a value in a column {column}. {known}Give `srdbm prepare` a "
            "manifest with a column of your own by that name, or correct the setting."
        )
    found = {
        subject: sorted({columns[column] for _, columns in scans if column in columns})
        for subject, scans in group_by(rows, lambda row: row[0]).items()
    }
    problems = []
    if empty := [subject for subject, values in found.items() if not values]:
        problems.append(
            f"These subjects have no {column}: {_first_few(empty)}. Give each a value in the "
            "manifest, even if it is the word unknown."
        )
    if mixed := [f"{name} ({' and '.join(each)})" for name, each in found.items() if each[1:]]:
        problems.append(
            f"These subjects have more than one {column}: {_first_few(mixed)}. A subject's scans "
            "stay together, so use a column that has one value for each subject."
        )
    # A held-out site would otherwise be trained on under its other spelling.
    if alike := describe_similar_spellings(value for each in found.values() for value in each):
        problems.append(alike)
    if problems:
        raise UserError(f"{setting}: {' '.join(problems)}")
    return {subject: value for subject, (value,) in found.items()}


def describe_similar_spellings(values: Iterable[str]) -> str:
    """Return a message that names the values which seem to be spellings of one another, or ""."""
    spellings = group_by(sorted(set(values)), _spelling_key)
    if not (alike := [" and ".join(each) for each in spellings.values() if each[1:]]):
        return ""
    return (
        "These values differ only in letter case, accents, spaces, punctuation or how a number is "
        f"written: {_first_few(alike)}. Spell each in one way, or give them different names."
    )


def _spelling_key(value: str) -> str:
    """Reduce a value to what its spellings share. Signs and decimal points, as in ER-, stay."""

    def shorten(number: re.Match[str]) -> str:
        whole, decimals = number[1].lstrip("0") or "0", (number[2] or "").rstrip("0")
        return f"{whole}.{decimals}" if decimals else whole

    folded = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", value).casefold())
    folded = re.sub(r"(\d+)(?:[.,](\d+))?", shorten, folded)
    return re.sub(r"[ _]|[.,](?!\d)|(?<=[^\W\d])[-'\u2019](?=\w)", "", folded)


def split_subjects(
    rows: Rows, fixed: Mapping[str, Split], data: DataConfig, seed: int
) -> dict[str, Split]:
    """Assign subjects to splits by `data.split`, `data.hold_out` and `data.stratify_by`.

    Strata that end up missing from a split get a warning.

    Args:
        rows: The subject and the columns of each scan.
        fixed: The splits that the input or an existing store has fixed, by subject.
        data: The settings.
        seed: The seed of the random order.

    Raises:
        UserError: A column cannot divide the subjects, or a fixed split contradicts the hold-out.
    """
    shares, splits = data.split, dict[str, Split]()
    if data.hold_out:
        splits = dict.fromkeys(_find_test_subjects(rows, data.hold_out, fixed), "test")
        shares, rows = (*shares[:2], 0), [row for row in rows if row[0] not in splits]
    subjects = {subject for subject, _ in rows}
    if not data.stratify_by:
        return splits | assign_splits(subjects, fixed, shares, seed)
    setting = f"data.stratify_by={data.stratify_by}"
    strata = subject_values(rows, data.stratify_by, setting)
    splits |= assign_stratified_splits(strata, fixed, shares, seed)
    for split, share in zip(SPLITS, shares, strict=True):
        absent = {*strata.values()} - {strata[name] for name in strata if splits[name] == split}
        if share and absent:
            is_drawn = any(strata[name] in absent for name in subjects - fixed.keys())
            log.warning(
                "%s: the %s split has no subject with these values: %s. %s",
                *(setting, split, _describe_strata(strata, absent)),
                _SMALL_STRATA_CURE if is_drawn else "Their subjects' splits were fixed already.",
            )
    return splits


def _find_test_subjects(rows: Rows, hold_out: str, fixed: Mapping[str, Split]) -> set[str]:
    """Return the subjects that `data.hold_out` selects, and refuse splits that contradict it."""
    setting, (column, _, value) = f"data.hold_out={hold_out}", hold_out.partition("=")
    values = subject_values(rows, column, setting)
    chosen = {
        subject for subject in values if _spelling_key(values[subject]) == _spelling_key(value)
    }
    if not chosen:
        raise UserError(
            f"{setting}: no subject has that {column}. Give one of: {_first_few(values.values())}."
        )
    if len(chosen) == len(values):
        raise UserError(
            f"{setting}: every subject has that {column}, so none is left to train on. Add other "
            "subjects or, for a store of test subjects only, use data.split=0,0,1 instead."
        )
    if misplaced := [
        f"{subject} ({values[subject]}, {split})"
        for subject, split in fixed.items()
        if subject in values and (split == "test") != (subject in chosen)
    ]:
        raise UserError(
            f"{setting} makes the test split exactly the subjects with that {column}, but these "
            f"subjects already have a split that disagrees: {_first_few(misplaced)}. If the input "
            "gives their splits, remove those. If the store holds them, choose another --out."
        )
    return chosen


def held_out_by_column(rows: Rows, fold: ColumnFold, seed: int) -> set[str]:
    """Return the subjects that a fold holds out, given the training and validation scans' rows.

    Raises:
        UserError: The column cannot divide the subjects, or has too few values to hold one out of
            each fold.
    """
    values = subject_values(rows, fold.column, fold.setting)
    if fold.is_stratified:
        return held_out_stratified(values, fold, seed)
    if (count := len({*values.values()})) < fold.among:
        cure = f"Use {count} folds." if count > 1 else "Choose another column."
        raise UserError(
            f"{fold.setting}: the training and validation subjects have too few values for "
            f"{fold.among} folds: {_first_few(values.values())}. {cure}"
        )
    return held_out_groups(values, fold)


def fold_warnings(rows: Rows, fold: ColumnFold) -> list[str]:
    """Return a warning if some strata have too few subjects to be validated on in every fold."""
    strata = {subject: columns[fold.column] for subject, columns in rows if fold.column in columns}
    small = {value for value, size in Counter(strata.values()).items() if size < fold.among}
    if not (fold.is_stratified and small):
        return []
    return [
        f"{fold.setting}: these values have too few subjects to be in each of {fold.among} folds: "
        f"{_describe_strata(strata, small)}. {_SMALL_STRATA_CURE}"
    ]


def describe_held_out(rows: Rows, fold: ColumnFold) -> str:
    """Say which values a fold holds out, given its validation scans' rows, or "" if stratified."""
    values = {columns[fold.column] for _, columns in rows if fold.column in columns}
    if fold.is_stratified or not values:
        return ""
    return f"Fold {fold.number} validates on this {fold.column}: {_first_few(values)}."


def _describe_strata(strata: Mapping[str, str], values: Collection[str]) -> str:
    """List some strata with their numbers of subjects."""
    sizes = Counter(strata.values())
    return _first_few(f"{value} ({sizes[value]} in all)" for value in values)


def _first_few(names: Iterable[str]) -> str:
    """Join the first ten distinct names in sorted order, and count the rest."""
    names = sorted(set(names))
    return ", ".join(names[:10]) + (f" and {len(names) - 10:,} more" if names[10:] else "")
