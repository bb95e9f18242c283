"""Dividing subjects among the train, val and test splits, and into cross-validation folds."""

import hashlib
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from fractions import Fraction
from functools import partial

from srdbm_dist.config.sections import SPLITS, AnyFold, Split
from srdbm_dist.utils.grouping import group_by


def assign_splits(
    subjects: Iterable[str], fixed: Mapping[str, Split], shares: Sequence[float], seed: int
) -> dict[str, Split]:
    """Assign each subject to the train, val or test split, in the given proportions.

    Subjects are taken in a seeded random order, and each goes to the split that is furthest below
    its share. Empty splits are filled first, train and test before val. The order of `subjects` has
    no effect.

    Args:
        subjects: The subject ids. Repeats are ignored.
        fixed: The splits of subjects that must not move. These subjects count towards the shares.
        shares: The relative sizes of train, val and test. A split with a share of 0 gets only fixed
            subjects.
        seed: The seed of the random order.

    Returns:
        The split of each subject.
    """
    everyone = set(subjects)
    splits = {subject: fixed[subject] for subject in everyone if subject in fixed}
    counts = Counter(splits.values())
    targets = {
        split: len(everyone) * share / sum(shares)
        for split, share in zip(SPLITS, shares, strict=True)
        if share
    }

    def priority(split: Split) -> tuple[bool, bool, float]:
        is_empty = not counts[split]
        return is_empty, is_empty and split != "val", targets[split] - counts[split]

    for subject in _shuffle(everyone - splits.keys(), str(seed)):
        splits[subject] = max(targets, key=priority)
        counts[splits[subject]] += 1
    return splits


def assign_stratified_splits(
    strata: Mapping[str, str], fixed: Mapping[str, Split], shares: Sequence[float], seed: int
) -> dict[str, Split]:
    """Assign subjects to splits so that each stratum is divided in the given proportions.

    Each split gets its share of a stratum, rounded up or down. The rounding favours the split that
    is furthest below its share of all strata so far, so small strata do not all go to training.
    The last subjects fill any split that is still empty.

    Args:
        strata: The stratum of each subject, such as its site.
        fixed: The splits of subjects that must not move. These subjects count towards the shares.
        shares: The relative sizes of train, val and test.
        seed: The seed of the random order.

    Returns:
        The split of each subject.
    """
    exact = [Fraction(str(share)) for share in shares]  # so that a tenth of 30 is not above 3
    parts = {split: each / sum(exact) for split, each in zip(SPLITS, exact, strict=True) if each}
    splits = {subject: fixed[subject] for subject in strata if subject in fixed}
    sizes, totals = Counter(strata.values()), Counter(splits.values())
    counts = Counter((strata[subject], split) for subject, split in splits.items())

    def priority(stratum: str, split: Split) -> tuple[bool, bool, bool, bool, Fraction]:
        empty = sum(not totals[each] for each in parts)
        is_needed = not totals[split] and len(strata) - len(splits) <= empty
        lacking = sizes[stratum] * parts[split] - counts[stratum, split]
        lacking_in_all = (len(splits) + 1) * parts[split] - totals[split]
        return is_needed, is_needed and split != "val", lacking >= 1, lacking > 0, lacking_in_all

    free = _shuffle(strata.keys() - splits.keys(), str(seed))
    for stratum, subjects in group_by(free, strata.__getitem__).items():
        for subject in subjects:
            splits[subject] = split = max(parts, key=partial(priority, stratum))
            totals[split] += 1
            counts[stratum, split] += 1
    return splits


def held_out_subjects(subjects: Collection[str], fold: AnyFold, seed: int) -> set[str]:
    """Return the subjects that one cross-validation fold holds out for validation.

    Each subject is held out by exactly one fold, and the folds' sizes differ by one at most.

    Args:
        subjects: The ids of all training and validation subjects.
        fold: The fold's number, from 0, and the number of folds.
        seed: The seed of the random order in which subjects are dealt to the folds.
    """
    return set(_shuffle(subjects, f"fold:{seed}")[fold.number :: fold.among])


def held_out_stratified(strata: Mapping[str, str], fold: AnyFold, seed: int) -> set[str]:
    """Return the subjects that one stratified fold holds out, given the stratum of each subject.

    The folds' sizes differ by one at most, both in all and within each stratum.
    """
    in_order = sorted(_shuffle(strata, f"fold:{seed}"), key=strata.__getitem__)
    return set(in_order[fold.number :: fold.among])


def held_out_groups(groups: Mapping[str, str], fold: AnyFold) -> set[str]:
    """Return the subjects of the whole groups that one fold holds out, given each subject's group.

    With as many folds as groups, the folds take the groups in alphabetical order. With fewer, each
    group goes to the fold that is smallest so far, starting with the largest group.
    """
    sizes = Counter(groups.values())
    in_order = sorted(sizes, key=str.casefold)
    if len(sizes) > fold.among:
        in_order.sort(key=sizes.__getitem__, reverse=True)
    totals, numbers = [0] * fold.among, {}
    for group in in_order:
        numbers[group] = totals.index(min(totals))
        totals[numbers[group]] += sizes[group]
    return {subject for subject, group in groups.items() if numbers[group] == fold.number}


def _shuffle(subjects: Iterable[str], salt: str) -> list[str]:
    """Put subjects in a random order that depends only on the salt and on their ids."""
    return sorted(subjects, key=lambda name: hashlib.sha256(f"{salt}:{name}".encode()).digest())
