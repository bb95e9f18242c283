"""The tables and the summary of an evaluation's scores in labelled regions."""

from bisect import bisect_right
from itertools import pairwise
from pathlib import Path

from srdbm_dist.evaluation.averages import Row, cohort_means, group_rows, patient_means
from srdbm_dist.evaluation.regions import SIZE_LIMITS_MM
from srdbm_dist.evaluation.request import MODEL
from srdbm_dist.utils.files import write_csv

_CONTRASTS = ("contrast", "true_contrast", "contrast_recovered")
_MEASURES = ("psnr", "ssim", "mae", "bias", *_CONTRASTS)
SIZE_RANGES = [f"{low}–{high} mm" for low, high in pairwise((0, *SIZE_LIMITS_MM))]


def summarise_regions(
    regions: list[Row], structures: list[Row], digests: dict[str, str], names: dict[int, str]
) -> Row:
    """Return the `regions` entry of summary.json, with the means over patients for each label.

    Args:
        regions: The scores for each scan, method and label.
        structures: The contrasts for each scan, method and small structure.
        digests: The hash of each label map that was scored, by scan id.
        names: The names of the labels that have one.
    """
    regions = sorted(regions, key=lambda row: row["label"])
    by_label = group_rows(regions, "label")
    sized = [
        row | {"size": SIZE_RANGES[bisect_right(SIZE_LIMITS_MM, row["diameter_mm"])]}
        for row in sorted(structures, key=lambda row: (row["label"], row["diameter_mm"]))
        if row["contrast_recovered"] is not None
    ]
    return {
        "labels_digest": digests,
        "names": {str(label): names[label] for label in by_label if label in names},
        "subjects": {str(k): len(group_rows(rows, "subject")) for k, rows in by_label.items()},
        "means": cohort_means(regions, ("label", "method"), _MEASURES),
        "by_size": {
            str(label): {size: _summarise_size(r) for size, r in group_rows(rows, "size").items()}
            for label, rows in group_rows(sized, "label").items()
        },
    }


def _summarise_size(rows: list[Row]) -> Row:
    """Return the number of structures of one size, and each method's mean recovered contrast."""
    means = cohort_means(rows, ("method",), ("contrast_recovered",))
    return {
        "structures": sum(row["method"] == MODEL for row in rows),
        "contrast_recovered": {
            method: mean["contrast_recovered"] for method, mean in means.items()
        },
    }


def write_region_tables(
    out: Path, regions: list[Row], structures: list[Row], names: dict[int, str]
) -> None:
    """Write regions.csv, scan_regions.csv and structures.csv into an evaluation's folder.

    The arguments are those of `summarise_regions`.
    """
    regions, structures = (
        [row | {"name": names.get(row["label"], "")} for row in rows]
        for rows in (regions, structures)
    )
    by_subject = []
    for rows in group_rows((row for row in regions if row["method"] == MODEL), "subject").values():
        for _, scans in sorted(group_rows(rows, "label").items()):
            voxels = sum(scan["voxels"] for scan in scans)
            by_subject.append(scans[0] | patient_means(scans, _MEASURES)[0] | {"voxels": voxels})
    write_csv(out / "regions.csv", ("subject", "label", "name", "voxels", *_MEASURES), by_subject)
    ids = ("subject", "scan", "method", "label", "name")
    write_csv(out / "scan_regions.csv", (*ids, "voxels", *_MEASURES), regions)
    sizes = ("structure", "voxels", "diameter_mm")
    write_csv(out / "structures.csv", (*ids, *sizes, *_CONTRASTS), structures)
