"""Dividing subjects into folds for cross-validation."""

import hashlib
from collections.abc import Collection

from srdbm_dist.config.schema import Fold


def held_out(subjects: Collection[str], fold: Fold, seed: int) -> set[str]:
    """Each subject is in one fold, and the folds' sizes differ by one at most."""

    def lot(subject: str) -> bytes:
        return hashlib.sha256(f"fold:{seed}:{subject}".encode()).digest()

    return set(sorted(subjects, key=lot)[fold.number :: fold.among])
