"""Several stores (prepared data sets) read as one, for training on all of their scans."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from srdbm_dist.config.resume_keys import describe_differences
from srdbm_dist.data.store.contents import ScanRecord, Store
from srdbm_dist.errors import UserError, bullets

_DEGRADATION_KEYS = ("factor", "kernel", "slice_spacing", "thickness", "noise")


class CombinedScan(ScanRecord):
    """The record of a scan in a combined store, whose id and subject may differ from those on disk.

    Attributes:
        store: The folder of the store that holds the scan.
        stored_id: The scan's id in that store.
    """

    store: Path
    stored_id: str

    def location(self, store: Path) -> tuple[Path, str]:
        """Return the folder of the scan's own store, and the scan's id there."""
        return self.store, self.stored_id


@dataclass(frozen=True)
class CombinedStore(Store):
    """The scans of several stores, with the folder, data settings and seed of the first.

    Attributes:
        parts: The stores, in the order in which they were given.
        has_distinct_subjects: Whether equal subject ids in two stores mean different people.
    """

    parts: tuple[Store, ...] = ()
    has_distinct_subjects: bool = False


def parts_of(store: Store) -> tuple[Store, ...]:
    """Return the stores on disk that a store consists of, without any cross-validation fold."""
    if isinstance(store, CombinedStore):
        return store.parts
    return (Store(store.path, store.undivided or store.contents),)


def combine_stores(parts: Sequence[Store], *, has_distinct_subjects: bool = False) -> Store:
    """Combine stores into one, whose scans are ordered as if they had been prepared together.

    A scan that several stores hold is taken once. Where two stores use one id for different scans
    or people, the id gets the number of its store, as in "sub-01 (store 2)".

    Args:
        parts: The stores. A single store is returned as it is.
        has_distinct_subjects: Whether equal subject ids in two stores mean different people.

    Raises:
        UserError: The stores differ in their degradation, or have one subject or one identical scan
            in different splits.
    """
    if len(parts) == 1:
        return parts[0]
    _check_same_degradation(parts)
    listed = [(n, scan) for n, part in enumerate(parts) for scan in part.contents.scans]
    _check_same_splits(parts, listed, has_distinct_subjects=has_distinct_subjects)
    stores_with_subject = Counter(subject for _, subject in {(n, s.subject) for n, s in listed})
    subjects = {
        (n, scan.subject): _numbered(scan.subject, n)
        if has_distinct_subjects and stores_with_subject[scan.subject] > 1
        else scan.subject
        for n, scan in listed
    }
    originals: dict[str, tuple[int, ScanRecord]] = {}
    taken = []
    for n, scan in listed:
        first, original = originals.setdefault(scan.voxel_digest, (n, scan))
        if first == n:
            taken.append((n, scan))
        else:  # the person's other scans must stay with this one in every fold
            alias, name = subjects[n, scan.subject], subjects[first, original.subject]
            subjects = {key: name if value == alias else value for key, value in subjects.items()}
    scans_with_id = Counter(scan.id for _, scan in taken)
    scans = [
        CombinedScan.model_validate(
            dict(scan)
            | {
                "id": _numbered(scan.id, n) if scans_with_id[scan.id] > 1 else scan.id,
                "subject": subjects[n, scan.subject],
                "store": parts[n].path,
                "stored_id": scan.id,
            }
        )
        for n, scan in taken
    ]
    return CombinedStore(
        parts[0].path,
        parts[0].contents,
        parts=tuple(parts),
        has_distinct_subjects=has_distinct_subjects,
    ).with_scans(scans)


def _numbered(name: str, index: int) -> str:
    """Add the number of its store, from 1, to the id of a scan or a subject."""
    return f"{name} (store {index + 1})"


def _check_same_degradation(parts: Sequence[Store]) -> None:
    """Refuse stores whose LR scans were simulated in different ways."""
    first, *others = (
        {f"data.{key}": getattr(part.contents.settings, key) for key in _DEGRADATION_KEYS}
        for part in parts
    )
    for part, settings in zip(parts[1:], others, strict=True):
        if changed := describe_differences(settings, first):
            raise UserError(
                f"{part.path} has another degradation than {parts[0].path}:{bullets(changed)}\n"
                "Prepare the stores with the same values, or train on one of them."
            )


def _check_same_splits(
    parts: Sequence[Store], listed: list[tuple[int, ScanRecord]], *, has_distinct_subjects: bool
) -> None:
    """Refuse an identical scan, or a subject id, that two stores have in different splits."""

    def find_conflicts(field: str, name: str) -> list[str]:
        firsts: dict[str, tuple[int, ScanRecord]] = {}
        lines = []
        for entry in listed:
            first = firsts.setdefault(getattr(entry[1], field), entry)
            if first[1].split != entry[1].split:
                both = (
                    f"{getattr(s, name)} ({s.split}, {parts[n].path})" for n, s in (first, entry)
                )
                lines.append(" and ".join(both))
        return list(dict.fromkeys(lines))

    cure = "prepare one of the stores again, from a manifest whose split column agrees"
    if identical := find_conflicts("voxel_digest", "id"):
        raise UserError(
            f"Identical scans are in different splits of the stores:{bullets(identical, 10)}\n"
            f"That would inflate every score, so {cure}."
        )
    if not has_distinct_subjects and (namesakes := find_conflicts("subject", "subject")):
        raise UserError(
            f"Subjects are in different splits of the stores:{bullets(namesakes, 10)}\n"
            "If they are different people with the same id, add --distinct-subjects "
            f"(distinct_subjects=True in Python). Otherwise, {cure}."
        )
