"""Dividing subjects among train, val and test.

Dividing subjects into folds for cross-validation.
"""

import hashlib
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence

from srdbm_dist.config.sections import SPLITS, Fold, Split


def assign_splits(
    subjects: Iterable[str], fixed: Mapping[str, Split], shares: Sequence[float], seed: int
) -> dict[str, Split]:
    """Keeps `fixed`, and sends each other subject to the split that is furthest below its share.

    The order of `subjects` has no effect.
    """
    everyone = set(subjects)
    splits = {subject: fixed[subject] for subject in everyone if subject in fixed}
    counts = Counter(splits.values())
    targets = {
        split: len(everyone) * share / sum(shares)
        for split, share in zip(SPLITS, shares, strict=True)
        if share
    }

    def need(split: Split) -> tuple[bool, bool, float]:
        is_empty = not counts[split]
        return is_empty, is_empty and split != "val", targets[split] - counts[split]

    def lot(subject: str) -> bytes:
        return hashlib.sha256(f"{seed}:{subject}".encode()).digest()

    for subject in sorted(everyone - splits.keys(), key=lot):
        splits[subject] = max(targets, key=need)
        counts[splits[subject]] += 1
    return splits


def held_out(subjects: Collection[str], fold: Fold, seed: int) -> set[str]:
    """Each subject is in one fold, and the folds' sizes differ by one at most."""

    def lot(subject: str) -> bytes:
        return hashlib.sha256(f"fold:{seed}:{subject}".encode()).digest()

    return set(sorted(subjects, key=lot)[fold.number :: fold.among])
