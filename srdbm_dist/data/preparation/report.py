"""The HTML report of a store (the prepared data set), with one row per scan.

The report is for checking thumbnails, spacings and warnings before training.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from srdbm_dist.data.store.contents import ScanRecord, Store
from srdbm_dist.data.store.volumes import read_array
from srdbm_dist.imaging.degradation import Geometry
from srdbm_dist.imaging.geometry import describe_spacing, plane_across
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.reports.images import data_uri, render_grey
from srdbm_dist.reports.pages import write_page

THUMBNAIL_SIDE = 160

# What is measured, and how many times above or below the cohort's median is unusual.
_OUTLIER_RULES: dict[str, tuple[Callable[[ScanRecord], float], float]] = {
    "in-plane voxel size": (lambda scan: max(scan.spacing[:2]), 1.5),
    "slice spacing": (lambda scan: scan.spacing[2], 1.5),
    "intensity range": (lambda scan: scan.window[1] - scan.window[0], 3),
    "number of kept slices": (lambda scan: len(scan.kept), 2),
}


def find_outliers(scans: list[ScanRecord]) -> dict[str, list[str]]:
    """Find scans whose spacing, intensity range or slice count is far from the cohort's median.

    Returns:
        Remarks for the report, by the id of each unusual scan.
    """
    remarks = defaultdict(list)
    for name, (measure, limit) in _OUTLIER_RULES.items():
        median = np.median([measure(scan) for scan in scans])
        for scan in scans:
            ratio = measure(scan) / median
            if not 1 / limit <= ratio <= limit:
                remarks[scan.id].append(f"its {name} is {ratio:.2g} times the cohort's median")
    return remarks


def write_store_report(store: Store, extra_remarks: Mapping[str, list[str]]) -> None:
    """Write a store's `report.html`, with thumbnails, measurements and warnings for each scan.

    Args:
        store: The prepared data set, whose volumes have been written.
        extra_remarks: Remarks to show by scan id, besides the scans' notes and the outliers.
    """
    scans = store.contents.scans
    outliers = find_outliers(scans)
    remarks = {s.id: s.notes + extra_remarks.get(s.id, []) + outliers.get(s.id, []) for s in scans}
    write_page(
        store.path / "report.html",
        "store.html",
        contents=store.contents,
        fingerprint=store.fingerprint(),
        slices={
            split: sum(len(s.kept) for s in store.scans(split)) for split in store.contents.splits
        },
        remarks=remarks,
        rows=_report_rows(store),
    )


def _report_rows(store: Store) -> Iterator[dict[str, Any]]:
    """Yield each scan's row of the report, with its spacings and its thumbnails by caption.

    Rows are made lazily, so that only one scan's pictures are in memory at a time.
    """
    for scan in store.contents.scans:
        geometry, pictures = replace(store.geometry(scan), hr_shape=scan.shape), {}
        for axis, hr, lr in _slices_to_show(store, scan, geometry):
            plane = plane_across(scan.plane, axis)
            spacing = [mm for other, mm in enumerate(scan.spacing) if other != axis]
            for name, image in (("HR", hr), ("LR", lr)):
                picture = render_grey(Window(*scan.hr_window).to_unit(image), spacing)
                picture.thumbnail((THUMBNAIL_SIDE, THUMBNAIL_SIDE))
                pictures[f"{name}, {plane}"] = data_uri(picture)
        yield {
            "scan": scan,
            "pictures": pictures,
            "spacing": describe_spacing(scan.spacing),
            "lr_spacing": describe_spacing(geometry.lr_spacing),
        }


def _slices_to_show(
    store: Store, scan: ScanRecord, geometry: Geometry
) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
    """Yield the normal axis, the HR slice and the enlarged LR slice of each view of a scan.

    The first view is the middle kept slice. Thick slices hardly show in their own plane, so a scan
    that loses most resolution between its slices also gets a view that cuts across them. Only that
    view needs the whole volumes to be read.
    """
    index, (x, y, z) = scan.kept[len(scan.kept) // 2], geometry.nearest()
    hr, lr = (read_array(store.path, scan, *at) for at in (("hr", index), ("lr", int(z[index]))))
    yield 2, hr, lr[np.ix_(x, y)]
    *in_plane, through_plane = geometry.degradation.ratio
    if through_plane > min(in_plane):
        middle = int(np.median(np.nonzero(hr >= min(hr.mean(), hr.max()))[1]))  # of the anatomy
        hr, lr = (read_array(store.path, scan, name) for name in ("hr", "lr"))
        yield 1, hr[:, middle], geometry.blocks(lr, 1, middle)
