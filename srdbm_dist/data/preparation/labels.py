"""Checking the label maps of a manifest's `labels` column, and placing them on their scans."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from srdbm_dist.config.schema import Config
from srdbm_dist.data.entries import ScanEntry
from srdbm_dist.data.preparation.pairs import hash_voxels
from srdbm_dist.data.store.annotations import LabelRecord, labels_path
from srdbm_dist.data.store.contents import ScanRecord
from srdbm_dist.data.store.volumes import read_hr, write_labels
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.geometry import Volume
from srdbm_dist.imaging.label_maps import resample_labels_nearest
from srdbm_dist.imaging.resampling import field_of_view, masks_overlap, share_within
from srdbm_dist.io.reader import files_read_for, read_label_map
from srdbm_dist.io.scan import ScanError
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import file_digest, json_digest

MAX_LABEL = 2**32 - 1
MIN_SHARE_IN_VIEW = 0.5  # a map with less of its labelled volume inside the scan gets a warning


def check_labels(
    entry: ScanEntry,
    input_digest: str,
    load_hr: Callable[[], tuple[Volume, np.ndarray]],
    stored: LabelRecord | None,
    config: Config,
) -> LabelRecord:
    """Check a scan's label map, warn if it fits the scan badly, and return its record.

    Args:
        entry: The scan, which has a label map.
        input_digest: The hash of the scan's input.
        load_hr: Returns the scan's HR volume and foreground mask, as the store holds them.
        stored: The record of the map that the store has for the scan. If neither that map's files
            nor the scan have changed, nothing is decoded.
        config: The settings.

    Raises:
        ScanError: The file is not a label map, or does not overlap the scan.
    """
    assert entry.labels
    try:
        stamp = json_digest([file_digest(file) for file in files_read_for(entry.labels)])
    except OSError:  # reading the map explains the problem
        stamp = ""
    if stored and stamp and (stored.file_stamp, stored.input_digest) == (stamp, input_digest):
        return stored
    labels, (hr, mask) = _read_labels(entry.labels, config), load_hr()
    placed = _place_labels(entry, labels, hr, mask, config)
    labelled, view = Volume(labels.voxels > 0, labels.affine), field_of_view(hr)
    # A map without any label is valid, as for a healthy control.
    extent = labelled if labelled.voxels.any() else field_of_view(labels)
    if not (placed.any() or masks_overlap(extent, view)):
        cause = f"the label map does not overlap the scan {entry.id} in world coordinates"
        raise ScanError(entry.labels, cause, "Register it to the scan, or correct its header.")
    doubts = []
    if labelled.voxels.any() and (share := share_within(labelled, view)) < MIN_SHARE_IN_VIEW:
        doubts.append(f"only {share:.0%} of its labelled volume lies within the scan")
    if placed.any() and not placed[mask].any():
        doubts.append("all of its labels lie in the scan's background")
    if lost := np.setdiff1d(labels.voxels[labelled.voxels], placed[placed > 0]).tolist():
        listed = ", ".join(map(str, lost[:10])) + (" and more" if lost[10:] else "")
        doubts.append(f"some labels are too small for the stored scan, or lie outside it: {listed}")
    if doubts:
        log.warning("%s, the label map of %s: %s.", entry.labels, entry.id, "; ".join(doubts))
    digest = _labels_digest(entry, labels, hr, input_digest, config)
    return LabelRecord(digest=digest, input_digest=input_digest, file_stamp=stamp)


def store_labels(
    out: Path, entry: ScanEntry, scan: ScanRecord, planned: LabelRecord, config: Config
) -> None:
    """Place a label map on its stored scan and write it, unless the store has that map already.

    Raises:
        UserError: The map's file has changed since `check_labels` returned `planned`.
    """
    assert entry.labels
    if labels_path(out, planned.digest).exists():
        return
    labels, (hr, mask) = _read_labels(entry.labels, config), read_hr(out, scan)
    if _labels_digest(entry, labels, hr, scan.input_digest, config) != planned.digest:
        raise UserError(
            f"The label map of {entry.id} ({entry.labels}) has changed since it was checked. Run "
            "the command again."
        )
    write_labels(out, planned.digest, _place_labels(entry, labels, hr, mask, config))


def _read_labels(path: Path, config: Config) -> Volume:
    """Read a label map in RAS order, in the smallest unsigned type that holds its values."""
    labels = read_label_map(path, config.input).in_plane("axial")
    lowest, highest = int(labels.voxels.min()), int(labels.voxels.max())
    if lowest < 0 or highest > MAX_LABEL:
        raise ScanError(
            path,
            f"the label map holds the value {lowest if lowest < 0 else highest}",
            f"Use 0 for the background, and labels from 1 to {MAX_LABEL:,}.",
        )
    return Volume(labels.voxels.astype(np.min_scalar_type(highest)), labels.affine)


def _is_blanked(entry: ScanEntry, config: Config) -> bool:
    """Return whether a scan is set to zero outside a given mask or an acquired LR scan's view."""
    return bool(entry.lr or (entry.mask and config.data.apply_mask))


def _place_labels(
    entry: ScanEntry, labels: Volume, hr: Volume, mask: np.ndarray, config: Config
) -> np.ndarray:
    """Resample a label map onto a scan's HR grid, without labels where the scan was blanked."""
    placed = resample_labels_nearest(labels, hr)
    if _is_blanked(entry, config):
        placed[~mask & (hr.voxels == 0)] = 0
    return placed


def _labels_digest(
    entry: ScanEntry, labels: Volume, hr: Volume, input_digest: str, config: Config
) -> str:
    """Return a hash of everything that determines a stored label map."""
    affines = [(volume.affine.round(3) + 0.0).tolist() for volume in (labels, hr)]  # without -0.0
    scan = input_digest, hr.voxels.shape, _is_blanked(entry, config)
    return json_digest([hash_voxels(labels.voxels), affines, scan])
