"""Dividing subjects among the train, val and test splits, and into cross-validation folds."""

import hashlib
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

from srdbm_dist.config.sections import SPLITS, Fold, Split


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

    def shuffle_key(subject: str) -> bytes:
        return hashlib.sha256(f"{seed}:{subject}".encode()).digest()

    for subject in sorted(everyone - splits.keys(), key=shuffle_key):
        splits[subject] = max(targets, key=priority)
        counts[splits[subject]] += 1
    return splits


def held_out_subjects(subjects: Collection[str], fold: Fold, seed: int) -> set[str]:
    """Return the subjects that one cross-validation fold holds out for validation.

    Each subject is held out by exactly one fold, and the folds' sizes differ by one at most.

    Args:
        subjects: The ids of all training and validation subjects.
        fold: The fold's number, from 0, and the number of folds.
        seed: The seed of the random order in which subjects are dealt to the folds.
    """

    def shuffle_key(subject: str) -> bytes:
        return hashlib.sha256(f"fold:{seed}:{subject}".encode()).digest()

    return set(sorted(subjects, key=shuffle_key)[fold.number :: fold.among])
