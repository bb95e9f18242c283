"""The paragraph of an evaluation's report that a user can adapt for the methods of a paper.

Every sentence comes from the evaluation's settings or the model's card. What they do not record,
such as the scanner and the sequence, is left out.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from srdbm_dist.config.loading import format_override
from srdbm_dist.config.method_specs import INTERPOLATIONS, UNTRAINED, get_method_spec
from srdbm_dist.config.sections import DataConfig
from srdbm_dist.data.store.contents import ScanRecord
from srdbm_dist.metrics.recorded_metrics import EXTRA_METRICS, metrics_of_summary
from srdbm_dist.models.card import ModelCard
from srdbm_dist.models.description import count_of, describe_training, join_words

_SPLIT_NAMES = {"train": "training", "val": "validation", "test": "test"}
_KERNEL_NAMES = {"gaussian": "Gaussian", "kspace": "k-space truncation"}


def write_methods_paragraph(
    summary: Mapping[str, Any], card: ModelCard | None, scans: Sequence[ScanRecord]
) -> str:
    """Describe an evaluation's model, data and scoring in the style of a paper's methods.

    Args:
        summary: The contents of summary.json.
        card: The model's card, or None for a method that needs no training.
        scans: The scans that were scored.
    """
    if card:
        method = [*_describe_model(summary, card)]
    elif "files" in summary:
        method = [*_describe_files(summary["label"], summary["files"])]
    else:
        method = [_describe_untrained(summary["method"])]
    return " ".join([*method, *_describe_data(summary, scans), *_describe_scoring(summary)])


def _describe_files(label: str, files: Mapping[str, Any]) -> Iterator[str]:
    """Yield the sentences on another tool's results, and on what was done to them."""
    yield f"We evaluated the results of another tool ({label}), placed by their world coordinates."
    if resampled := sum(row["resampled"] for row in files["scans"]):
        yield (
            f"We resampled {count_of(resampled, 'result')} to the high-resolution grid with cubic "
            "splines."
        )
    if files["fit_intensity"]:
        yield (
            "Each result's intensities were mapped linearly, so that the result, downsampled "
            "again, best matched its low-resolution input after both were smoothed."
        )


def _describe_untrained(name: str) -> str:
    """Return the sentence on an interpolation, or on the one-slice ceiling."""
    spec = UNTRAINED[name]
    if spec.reads_truth:
        return (
            "We computed an upper bound on the PSNR of single-slice models, which replaces each "
            "high-resolution slice by the mean of the true slices within its low-resolution slice."
        )
    in_plane = "within each slice, and repeats the slices"
    how = "along all three axes" if spec.sees == "slab" else in_plane
    return f"We evaluated {name} interpolation, which uses cubic splines {how}."


def _describe_model(summary: Mapping[str, Any], card: ModelCard) -> Iterator[str]:
    """Yield the sentences on a trained model, its training, and the sampling that was scored."""
    spec, settings, cost = get_method_spec(card), summary["settings"], summary["cost"]
    takes = "3D patches" if spec.sees == "slab" else "single slices"
    yield (
        f"We evaluated a super-resolution model ({spec.label}) that works on {takes}, with "
        f"{count_of(cost['parameters'], 'parameter')}."
    )
    yield from _describe_own_code(card)
    yield from spec.caveats
    yield from describe_training(card)
    if losses := {name: weight for name, weight in card.method.losses.items() if weight}:
        terms = [f"{name} (weight {weight:g})" for name, weight in losses.items()]
        noun = "term" if len(terms) == 1 else "terms"
        yield f"The training loss had the additional {noun} {join_words(terms)}."
    if card.window:
        sides = " × ".join(map(str, card.window))
        yield f"Volumes were predicted in overlapping windows of {sides} voxels."
    if spec.reads("sample.steps"):
        yield f"Each prediction took {count_of(cost['steps'], 'sampling step')}."
    if flips := settings["sample.flips"]:
        mirrored = count_of(2 ** len(flips) - 1, "mirror image")
        yield f"Predictions were averaged over the input and its {mirrored}."
    if spec.reads("sample.tile") and (tile := settings.get("sample.tile")):
        yield f"Slices were predicted in overlapping tiles of {tile} × {tile} pixels."
    if settings["sample.consistent"]:
        yield "Each result was projected to agree with its low-resolution input."


def _describe_own_code(card: ModelCard) -> Iterator[str]:
    """Yield the sentence on a network or a method that is the user's own, if the model has one."""
    if card.network.name:
        own = f"network ({card.network.name})"
    elif card.plugins and card.method.name in card.plugins.methods:
        own = f"method ({card.method.name})"
    else:
        return
    options = [format_override(*option) for option in card.network.options.items()]
    with_options = f", with {join_words(options)}" if options else ""
    yield f"The {own} was defined in custom code{with_options}."


def _describe_data(summary: Mapping[str, Any], scans: Sequence[ScanRecord]) -> Iterator[str]:
    """Yield the sentences on the scored scans, and on the origin of their low-resolution inputs."""
    data, split = DataConfig(**summary["data"]), _SPLIT_NAMES[summary["settings"]["eval.split"]]
    size = f"{count_of(len(scans), 'scan')} of {count_of(summary['subjects'], 'subject')}"
    yield f"The evaluation used the {split} split, with {size}."
    if data.hold_out:
        column, _, value = data.hold_out.partition("=")
        yield f"The subjects whose {column} is {value} were held out as the test split."
    if data.stratify_by:
        yield f"The random division of subjects into splits was stratified by {data.stratify_by}."
    if seen := summary["seen_scans"]:
        yield f"The model's training data included {len(seen)} of these scans."
    if data.spacing:
        sides = " × ".join(f"{side:g}" for side in data.spacing)
        yield f"The high-resolution scans were resampled to voxels of {sides} mm."
    acquired = sum(scan.is_acquired for scan in scans)
    factor = " × ".join(map(str, data.factor))
    if acquired:
        yield f"For {count_of(acquired, 'scan')}, the low-resolution input was an acquired scan."
        yield _describe_alignment(data, scans)
    if acquired < len(scans):
        kernel = _KERNEL_NAMES.get(data.kernel, data.kernel)
        how = f"by downsampling by {factor} (the last axis is across the slices)"
        if data.slice_spacing:
            thickness = data.thickness or data.slice_spacing
            how = f"as slices of {thickness:g} mm every {data.slice_spacing:g} mm"
        noise = f" and {100 * data.noise:g}% Rician noise" if data.noise else ""
        which = "The other" if acquired else "The low-resolution"
        yield f"{which} inputs were simulated {how}, with a {kernel} kernel{noise}."


def _describe_alignment(data: DataConfig, scans: Sequence[ScanRecord]) -> str:
    """Return the sentence on how acquired inputs were fitted to their high-resolution scans."""
    steps = [f"resampled to the grid of a {' × '.join(map(str, data.factor))} downsampling"]
    if data.slice_spacing:
        steps = [f"resampled to slices every {data.slice_spacing:g} mm"]
    if any(scan.movement_mm for scan in scans):
        steps.insert(0, "rigidly registered to the high-resolution scans where they had moved")
    if data.match_intensity:
        steps.append("scaled to the high-resolution scans' mean intensity")
    return f"Acquired inputs were {join_words(steps)}."


def _describe_scoring(summary: Mapping[str, Any]) -> Iterator[str]:
    """Yield the sentences on the scored slices, the metrics and the baselines."""
    data, stride = DataConfig(**summary["data"]), summary["settings"]["eval.slice_stride"]
    left_out = []
    if data.trim_slices:
        left_out.append(f"{count_of(data.trim_slices, 'slice')} at each end of a scan")
    if data.max_background < 1:
        left_out.append(f"slices with more than {100 * data.max_background:g}% background")
    if left_out:
        yield f"We left out {join_words(left_out)}."
    shown = (metric for metric in metrics_of_summary(summary).values() if metric.is_compared)
    names = [re.sub(r" (\(dB\)|×\d+)$", "", metric.label) for metric in shown]  # without units
    share = f" (one in {stride})" if stride > 1 else ""
    yield (
        f"We computed {join_words(names)} on "
        f"{count_of(summary['slices'], 'slice')}{share}, after mapping intensities to [0, 1] by "
        "the 1st and 99th percentiles of the high-resolution volume, and clipping."
    )
    if extra := [
        metrics_of_summary(summary)[name].label for name in summary.get(EXTRA_METRICS, ())
    ]:
        yield f"{join_words(extra)} {'was' if len(extra) == 1 else 'were'} defined in custom code."
    yield "Scores were averaged within each subject, and then over subjects."
    if baselines := [name for name in INTERPOLATIONS if name in summary["baselines"]]:
        yield f"For comparison, we scored {join_words(baselines)} interpolation in the same way."
    yield f"The evaluation ran with srdbm {summary['code_version']}."
