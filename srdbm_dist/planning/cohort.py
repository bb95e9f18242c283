"""The cohort that a plan is for: a store's own subjects, or another number of similar ones."""

import math
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Self

from srdbm_dist.config.sections import SPLITS, AnyFold, Split
from srdbm_dist.data.splits import assign_splits
from srdbm_dist.data.store.contents import SHARDS, ScanRecord, Store
from srdbm_dist.errors import UserError

MAX_SUBJECTS = 1_000_000


@dataclass(frozen=True)
class PlannedCohort:
    """A number of subjects in each split, whose scans are like those of a store.

    Attributes:
        store: The store, in the fold that is trained.
        subjects: The number of subjects in each split of that fold.
        store_bytes: The size of the cohort's store.
        is_stored: Whether the cohort is exactly the store's.
    """

    store: Store
    subjects: dict[Split, int]
    store_bytes: float
    is_stored: bool

    @classmethod
    def of(cls, store: Store, fold: AnyFold | None, size: int | None) -> Self:
        """Describe a store's cohort, or a cohort of `size` subjects that is split in the same way.

        Raises:
            UserError: If `size` is out of range, or too small for the fold.
        """
        stored, folded = _count_subjects(store), store.in_fold(fold)
        total = _folder_bytes(store.path)
        if size is None or size == sum(stored.values()):
            return cls(folded, _count_subjects(folded), total, is_stored=True)
        if not 1 <= size <= MAX_SUBJECTS:
            raise UserError(f"--subjects {size} is out of range. Give 1 to {MAX_SUBJECTS:,}.")
        # A small store's proportions are rounded, so data.split is better if it explains them.
        shares: Iterable[float] = store.contents.settings.split
        if _divide(sum(stored.values()), shares) != stored:
            shares = stored.values()
        subjects = _divide(size, shares)
        # Only training subjects have shards, and every subject has volumes.
        shards = _folder_bytes(store.path / SHARDS)
        store_bytes = shards * subjects["train"] / max(1, stored["train"])
        store_bytes += (total - shards) * size / sum(stored.values())
        if fold:
            divided = subjects["train"] + subjects["val"]
            if divided < fold.among:
                raise UserError(f"--subjects {size} is too few for folds={fold.among}. Raise it.")
            held_out = len(range(fold.number, divided, fold.among))
            subjects |= {"train": divided - held_out, "val": held_out}
        return cls(folded, subjects, store_bytes, is_stored=False)

    def examples(self, split: Split) -> list[ScanRecord]:
        """Return the stored scans that stand for a split: its own, or all if it has none."""
        return self.store.scans(split) or self.store.contents.scans

    def scans(self, split: Split) -> int:
        """Return the number of scans in a split."""
        examples = self.examples(split)
        return round(self.subjects[split] * len(examples) / len({s.subject for s in examples}))

    def slices(self, split: Split) -> int:
        """Return the number of kept slices in a split, which for training is an epoch's samples."""
        return round(self.scans(split) * fmean(len(scan.kept) for scan in self.examples(split)))

    def typical_scan(self, split: Split) -> ScanRecord:
        """Return the stored scan of a split whose kept slices have the median number of voxels."""
        scans = sorted(self.examples(split), key=lambda s: math.prod(s.shape[:2]) * len(s.kept))
        return scans[len(scans) // 2]


def _count_subjects(store: Store) -> dict[Split, int]:
    """Count the subjects in each split of a store."""
    return {split: len({scan.subject for scan in store.scans(split)}) for split in SPLITS}


def _divide(size: int, shares: Iterable[float]) -> dict[Split, int]:
    """Count the subjects that `srdbm prepare` would give each split of a cohort."""
    counts = Counter(assign_splits(map(str, range(size)), {}, list(shares), seed=0).values())
    return {split: counts[split] for split in SPLITS}


def _folder_bytes(folder: Path) -> int:
    """Return the total size of the files under a folder."""
    return sum(path.stat().st_size for path in folder.rglob("*") if path.is_file())
