"""Working out the annotations that a store should have, from its input and its earlier ones.

Annotations are the scans' label maps, the labels' names, and the other manifest columns.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping

from srdbm_dist.data.entries import ScanListing
from srdbm_dist.data.preparation.scan_checks import CheckedScan
from srdbm_dist.data.store.annotations import Annotations, LabelRecord
from srdbm_dist.utils.console import log


def plan_annotations(
    checked: Iterable[CheckedScan],
    listing: ScanListing,
    earlier: Annotations,
    names: dict[int, str] | None,
    finished: Collection[str],
    *,
    add: bool,
) -> Annotations:
    """Return the annotations that a store will have once it is prepared.

    A manifest replaces all annotations of the scans that it lists. With `add`, it replaces only
    the columns that it has. A folder changes no stored annotation.

    Args:
        checked: All the scans that the store will hold.
        listing: The input.
        earlier: The store's annotations now.
        names: The names of labels that the settings give, or None to keep the store's.
        finished: The ids of the scans in the store's table of contents.
        add: Whether the command only adds to the store.
    """
    listed, planned = {entry.id for entry in listing.entries}, Annotations()
    for scan in sorted(checked, key=lambda scan: scan.entry.id):
        name, given = scan.entry.id, dict(scan.entry.columns)
        columns, labels = earlier.columns.get(name, {}), earlier.labels.get(name)
        if not listing.is_manifest:
            columns = columns if name in finished else given | columns
        elif name in listed:
            columns = columns | given if add else given
            if not add or listing.has_labels:
                labels = scan.labels
        if columns := {heading: text for heading, text in columns.items() if text}:
            planned.columns[name] = columns
        if labels and labels.input_digest == scan.inputs.input_digest:
            planned.labels[name] = labels
    planned.label_names = earlier.label_names if names is None or add else {}
    planned.label_names = planned.label_names | (names or {})
    if names and not planned.labels:
        log.warning("input.label_names has no effect until a manifest has a labels column.")
    return planned


def log_changes(earlier: Annotations, planned: Annotations) -> None:
    """Say how a store's annotations will change, with a warning for those that are removed.

    The text in the columns is not quoted, because it may describe patients.
    """

    def digests(labels: Mapping[str, LabelRecord]) -> dict[str, str]:
        return {name: record.digest for name, record in labels.items()}

    def column(annotations: Annotations, heading: str) -> dict[str, str]:
        return {name: row[heading] for name, row in annotations.columns.items() if heading in row}

    def names(annotations: Annotations) -> dict[str, str]:
        return {str(label): name for label, name in annotations.label_names.items()}

    headings = {h for each in (earlier, planned) for row in each.columns.values() for h in row}
    _log_change("The column labels", "scan", digests(earlier.labels), digests(planned.labels))
    _log_change("input.label_names", "label", names(earlier), names(planned))
    for heading in sorted(headings):
        before, after = column(earlier, heading), column(planned, heading)
        _log_change(f"The column {heading}", "scan", before, after)


def _log_change(what: str, noun: str, before: Mapping[str, str], after: Mapping[str, str]) -> None:
    """Log one line that counts the values which are added, changed and removed, if any are."""
    changes = {
        key: "added" if key not in before else "changed" if key in after else "removed"
        for key in sorted({*before, *after})
        if before.get(key) != after.get(key)
    }
    parts = []
    for verb, count in sorted(Counter(changes.values()).items()):
        keys = [key for key, change in changes.items() if change == verb]
        examples = ", ".join(keys[:5]) + (", ..." if keys[5:] else "")
        parts.append(f"{verb} for {count:,} {noun}{'s' if count > 1 else ''} ({examples})")
    if parts:
        report = log.warning if "removed" in changes.values() else log.info
        report("%s: %s.", what, "; ".join(parts))
