"""The last step of an evaluation, which merges the per-scan result files into tables and a report.

Each scoring job leaves one file, a "part", per scan in the evaluation's parts/ folder.
"""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path

from srdbm_dist.config.loading import format_override
from srdbm_dist.config.method_specs import INTERPOLATIONS, get_method_spec
from srdbm_dist.config.sections import SampleConfig
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import SrdbmError, bullets
from srdbm_dist.evaluation.averages import (
    VOLUME_MEASURES,
    Row,
    cohort_means,
    group_rows,
    patient_means,
    summarise_patients,
)
from srdbm_dist.evaluation.example_slices import example_slice_index, join_examples
from srdbm_dist.evaluation.groups import group_warnings, summarise_groups, write_group_table
from srdbm_dist.evaluation.methods_paragraph import write_methods_paragraph
from srdbm_dist.evaluation.region_tables import summarise_regions, write_region_tables
from srdbm_dist.evaluation.report import write_evaluation_report
from srdbm_dist.evaluation.request import (
    MODEL,
    MODEL_COPY,
    PART_TABLES,
    PARTS,
    SUMMARY,
    EvaluationRequest,
)
from srdbm_dist.inference.domain_warnings import geometry_warnings
from srdbm_dist.metrics.definitions import METRICS, format_logged_scores
from srdbm_dist.metrics.recorded_metrics import EXTRA_METRICS, metrics_of_summary
from srdbm_dist.models.card import SamplingSettings
from srdbm_dist.models.consent import read_model_plugins
from srdbm_dist.models.description import count_of
from srdbm_dist.tracking.background import send_or_warn
from srdbm_dist.utils.console import log, warn
from srdbm_dist.utils.files import (
    folder_label,
    json_digest,
    read_json,
    remove,
    remove_partials,
    write_csv,
    write_json,
)
from srdbm_dist.version import code_digest, code_version

Tables = dict[str, list[Row]]  # rows by table name


def aggregate_results(request: EvaluationRequest, tags: Mapping[str, str] | None = None) -> None:
    """Merge an evaluation's per-scan result files into its CSV tables, summary and HTML report.

    summary.json is written after the other outputs, because it marks the evaluation as complete.
    The per-scan files and any copy of the model are then deleted, and the results are sent to
    MLflow.

    Args:
        request: The evaluation, all of whose scans have been scored.
        tags: Extra MLflow tags to record in the summary.

    Raises:
        SrdbmError: If slices are missing or duplicated, or a file belongs to another evaluation.
    """
    out, store, settings = request.out, request.open_store(), request.settings()
    tables, devices, label_digests = _read_parts(request, store, json_digest(settings))
    rows = tables["rows"]
    extra = {name: metric.record() for name, metric in request.extra_metrics().items()}
    metrics, volume_columns = [*_metrics_in(rows), *extra], _volume_table_columns(tables)
    slices = group_rows(rows, "method")
    patients = {method: patient_means(scores, metrics) for method, scores in slices.items()}
    summaries = {method: summarise_patients(means, metrics) for method, means in patients.items()}
    card = request.read_card()
    scans = request.scans(store)
    warnings = _model_warnings(request, store)
    if left_out := [name for name in METRICS if name not in metrics]:
        warnings.append(
            f"This evaluation leaves out {', '.join(left_out)}, which some scans were scored "
            "without. Evaluate into a new --out to get every metric."
        )
    warnings += _undefined_score_warnings(patients[MODEL], extra)
    warnings += _region_warnings(request, store, label_digests)
    column, groups = request.config.eval.group_by, request.groups(store)
    if column:
        warnings += group_warnings(column, groups)
    summary: Row = {
        "label": request.label,
        "method": card.method.name if card else request.model,
        "method_label": request.method_spec().label,
        "sees": request.method_spec().sees,
        "is_trained_on_lpips": bool(card and get_method_spec(card).trains_on_lpips(card)),
        "run_id": card.run_id if card else None,
        "code_version": code_version(),
        "experiment": request.config.tracking.experiment,
        "is_tracked": request.config.tracking.enabled,
        "tags": {"code_version": code_version(), "code_digest": code_digest(), **(tags or {})},
        "settings": settings,
        "data": store.contents.settings.model_dump(mode="json"),
        "store": folder_label(store.path),
        "fold": store.fold,
        # Unlike the store's fingerprint, these hashes do not depend on the split or on other scans.
        "scan_digests": {s.id: json_digest([s.input_digest, bool(s.movement_mm)]) for s in scans},
        "seen_scans": _seen_scans(request, store),
        "other_sampling": _sampling_overrides(request),
        "subjects": len(patients[MODEL]),
        "slices": len(slices[MODEL]),
        "metrics": summaries[MODEL],
        **({EXTRA_METRICS: extra} if extra else {}),
        "baselines": {name: scores for name, scores in summaries.items() if name != MODEL},
        **{name: cohort_means(tables[name], *columns) for name, columns in volume_columns.items()},
        "cost": _estimate_cost(request, store),
        "devices": sorted(devices),
        "feature_network": card.feature_network if card else None,
        "examples": [
            {
                "key": scan.key,
                "subject": scan.subject,
                "scan": scan.id,
                "slice": example_slice_index(request.slices(scan)),
                "spacing": scan.spacing[:2],
            }
            for scan in scans
        ],
        "warnings": warnings + request.stride_warnings(store),
    }
    if label_digests:
        regions, structures, names = tables["regions"], tables["structures"], store.label_names
        summary["regions"] = summarise_regions(regions, structures, label_digests, names)
        write_region_tables(out, regions, structures, names)
    if column:
        summary["groups"] = summarise_groups(column, groups, rows, metrics)
        write_group_table(out, summary["groups"], MODEL, metrics)
    if request.results:
        warnings += request.results.gather(out, scans, summary)
    summary["methods"] = write_methods_paragraph(summary, card, scans)
    join_examples(out, (out / PARTS / f"{scan.key}.npy" for scan in scans))
    slice_columns = ("subject", "slice", *metrics, "scan")
    write_csv(out / "slices.csv", slice_columns, slices[MODEL])
    write_csv(out / "patients.csv", ("subject", *metrics), patients[MODEL])
    baselines = (row for row in rows if row["method"] != MODEL)
    write_csv(out / "baselines.csv", ("method", *slice_columns), baselines)
    for name, (by, measures) in volume_columns.items():
        if tables[name]:
            filled = (dict.fromkeys(measures) | row for row in tables[name])
            write_csv(out / f"{name}.csv", ("subject", "scan", *by, *measures), filled)
    write_evaluation_report(out, summary, patients, scans)
    write_json(out / SUMMARY, summary)
    remove(out / PARTS)
    remove(out / MODEL_COPY)
    remove_partials(out)

    warn(warnings)
    for method, scores in summaries.items():
        name = request.label if method == MODEL else method
        means = {metric: spread["mean"] for metric, spread in scores.items()}
        log.info("%s: %s", format_logged_scores(means, metrics_of_summary(summary)), name)
    for group, by_method in summary.get("groups", {}).get("metrics", {}).items():
        means = {metric: spread["mean"] for metric, spread in by_method[MODEL].items()}
        shown = format_logged_scores(means, metrics_of_summary(summary))
        log.info("%s: %s, where %s is %s", shown, request.label, column, group)
    send_evaluation_to_mlflow(request)


def send_evaluation_to_mlflow(request: EvaluationRequest) -> None:
    """Send a finished evaluation to MLflow if tracking is enabled, and only warn if that fails."""

    def send() -> None:
        from srdbm_dist.tracking.results import log_evaluation

        log_evaluation(request.out)

    if request.config.tracking.enabled:
        send_or_warn(send, request.config.tracking.patience_seconds, f"srdbm sync {request.out}")


def _metrics_in(rows: list[Row]) -> list[str]:
    """Return the names of the metrics that every row has, in the order of the table of metrics.

    An evaluation that an earlier release began may lack a metric for some scans. A mean over the
    remaining scans would pass for the whole cohort's, so such a metric is left out.
    """
    return [name for name in METRICS if all(name in row for row in rows)]


def _undefined_score_warnings(patients: list[Row], metrics: Iterable[str]) -> Iterator[str]:
    """Yield a warning for each metric that some patient has no score in."""
    for name in metrics:
        if count := sum(patient[name] is None for patient in patients):
            yield (
                f"The metric {name} is undefined on every slice of {count} of the {len(patients)} "
                "subjects, so its mean leaves them out."
            )


def _region_warnings(
    request: EvaluationRequest, store: Store, scored_labels: dict[str, str]
) -> Iterator[str]:
    """Yield warnings about scans without labels, and labels that changed meanwhile."""
    scans = [scan.id for scan in request.scans(store)]
    if scored_labels != request.label_digests(store):
        yield (
            f"The labels in {request.store} changed during this evaluation, so some scans were "
            "scored with earlier labels. Evaluate into a new --out."
        )
    elif scored_labels and (unlabelled := [scan for scan in scans if scan not in scored_labels]):
        yield (
            f"The region scores leave out {count_of(len(unlabelled), 'scan')} without labels, such "
            f"as {unlabelled[0]}."
        )


def _volume_table_columns(tables: Tables) -> dict[str, tuple[Sequence[str], Sequence[str]]]:
    """Return, for each per-scan table, the columns that group its rows and the columns averaged."""
    plane_metrics = [
        name for name in _metrics_in(tables["planes"]) if METRICS[name].in_orthogonal_planes
    ]
    return {
        "volumes": (("method",), VOLUME_MEASURES),
        "planes": (("method", "plane"), plane_metrics),
        "lesions": (("method", "kind", "diameter_mm"), ("recovered", "spheres")),
    }


def _read_parts(
    request: EvaluationRequest, store: Store, settings_digest: str
) -> tuple[Tables, set[str], dict[str, str]]:
    """Read every per-scan result file, and check that each method scored each slice exactly once.

    Args:
        request: The evaluation.
        store: The store that was scored.
        settings_digest: The digest of the evaluation's settings, which every file must carry.

    Returns:
        The rows of each table by table name ("rows" holds the per-slice scores), the
        descriptions of the devices that scored them, and the hash of each label map by scan id.

    Raises:
        SrdbmError: If slices are missing or duplicated, or a file belongs to another evaluation.
    """
    tables: Tables = {name: [] for name in PART_TABLES}
    problems, devices, label_digests = [], set(), {}
    for path in sorted((request.out / PARTS).glob("*.json")):
        part = read_json(path)
        if part["evaluation"] != settings_digest:
            problems.append(f"{path.name} belongs to another evaluation")
        devices.add(part["device"])
        for name, rows in tables.items():
            rows += part.get(name, [])  # earlier releases scored no regions
        if part.get("labels_digest"):
            label_digests[part["rows"][0]["scan"]] = part["labels_digest"]
    methods = {MODEL, *INTERPOLATIONS} - {request.model}
    expected = Counter(
        (scan.id, index, method)
        for scan in request.scans(store)
        for index in request.slices(scan)
        for method in methods
    )
    found = Counter((row["scan"], row["slice"], row["method"]) for row in tables["rows"])
    for fault, wrong in (("missing", expected - found), ("duplicated", found - expected)):
        for scan, count in Counter(scan for scan, _ in {key[:2] for key in wrong}).items():
            problems.append(f"{scan}: {count} slices are {fault}")
    if problems:
        raise SrdbmError(
            f"The parts in {request.out / PARTS} do not add up:{bullets(sorted(problems))}\n"
            "Delete those scans' files there, and run the command again to score them."
        )
    tables["rows"].sort(key=lambda row: (row["subject"], row["scan"], row["slice"]))
    return tables, devices, label_digests


def _estimate_cost(request: EvaluationRequest, store: Store) -> Row | None:
    """Count the model's parameters and operations for the scan with the median slice area.

    An interpolation has no network, so its cost is None.
    """
    if (card := request.read_card()) is None:
        return None
    from srdbm_dist.inference.model_cost import model_cost  # imports torch

    scans = sorted(request.scans(store), key=lambda scan: scan.shape[0] * scan.shape[1])
    scan = scans[len(scans) // 2]
    sampling = SamplingSettings.from_config(card.sampling(request.config.sample))
    plugins = read_model_plugins(Path(request.model), card, trust_code=request.trust_code)
    cost = model_cost(card, sampling, store.geometry(scan), plugins)
    return {**cost, "steps": sampling.steps, "slice_shape": scan.shape[:2], "slices": scan.shape[2]}


def _seen_scans(request: EvaluationRequest, store: Store) -> list[str]:
    """Return the ids of the evaluated scans that the model was trained on."""
    seen = card.seen_scans if (card := request.read_card()) else set()
    return [scan.id for scan in request.scans(store) if scan.voxel_digest in seen]


def _sampling_overrides(request: EvaluationRequest) -> list[str]:
    """Return the `sample.KEY=VALUE` overrides where the evaluation left the model's defaults.

    A prediction needs these overrides to give the result that was scored.
    """
    if (card := request.read_card()) is None:
        return []
    default, used = (
        SamplingSettings.from_config(card.sampling(sample)).model_dump()
        for sample in (SampleConfig(), request.config.sample)
    )
    changed = (key for key in default if used[key] != default[key])
    return [format_override(f"sample.{key}", used[key]) for key in changed]


def _model_warnings(request: EvaluationRequest, store: Store) -> list[str]:
    """Return the reasons to distrust a trained model's scores on this store.

    These are the method's caveats, scans that the model was trained on, and a kernel or geometry
    that differs from the model's training data.
    """
    card, scans, data = request.read_card(), request.scans(store), store.contents.settings
    if card is None:
        return []
    warnings = [*get_method_spec(card).caveats]
    if seen := _seen_scans(request, store):
        warnings.append(f"The model was trained on {', '.join(seen)}: these scores flatter it.")
    if card.domain.kernel != data.kernel and not card.domain.acquisition:
        warnings.append(
            f"The model was trained on the {card.domain.kernel} kernel, not {data.kernel}."
        )
    for scan in scans:
        warnings += [
            f"{scan.id} {text}" for text in geometry_warnings(store.geometry(scan), card.domain)
        ]
    return warnings
