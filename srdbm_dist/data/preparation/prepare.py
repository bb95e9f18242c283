"""Writing a store (the prepared data set) from a folder of scans or a manifest.

Parallel tasks can each write some of the planned scans. One final step then writes the index, the
report and the table of contents, which marks the store as finished.
"""

from dataclasses import replace
from pathlib import Path

from srdbm_dist.config import Config, load_config
from srdbm_dist.config.sections import SPLITS
from srdbm_dist.data.entries import ScanEntry
from srdbm_dist.data.preparation.labels import store_labels
from srdbm_dist.data.preparation.pairs import load_source_scan, make_pair
from srdbm_dist.data.preparation.planning import StorePlan, plan_store
from srdbm_dist.data.preparation.report import write_store_report
from srdbm_dist.data.store.annotations import LABELS, labels_path
from srdbm_dist.data.store.contents import SHARDS, VOLUMES, ScanRecord, Store, StoreContents
from srdbm_dist.data.store.shards import shard_path, write_index, write_shard
from srdbm_dist.data.store.volumes import read_finished_record, write_pair
from srdbm_dist.errors import SrdbmError, UserError
from srdbm_dist.imaging.degradation import simulated_geometry
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.imaging.normalisation import volume_window
from srdbm_dist.imaging.outliers import SeparatedOutliers
from srdbm_dist.jobs.workflow import lock_output_folder
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import remove_partials
from srdbm_dist.version import code_version


def prepare_store(
    source: Path | str, out: Path | str, config: Config | None = None, *, add: bool = False
) -> Path:
    """Turn a folder of scans or a manifest into a store, the data set that training reads.

    Every new scan is checked before anything is written, and the work runs in this process. Calling
    the function again continues an interrupted store, adds new scans and rebuilds changed scans.
    It also updates the label maps and other columns from a manifest, which changes neither the
    store's fingerprint nor its splits.

    Args:
        source: A folder of high-resolution scans, or a CSV manifest that lists them.
        out: The store's folder, which is created if necessary.
        config: The settings, from `load_config`. The `input.*` keys select the scans, and the
            `data.*` keys set the degradation and the split. None means the default settings.
        add: Whether to add the scans to an existing store, with that store's `data.*` settings.
            `source` then need not hold the stored scans, and none of them is replaced.

    Returns:
        The absolute path of the finished store.

    Raises:
        UserError: The input is ambiguous or has unusable scans, or `out` holds other files of the
            same names or a store with other settings, or another command is writing to it.
            Problems with scans are listed together.

    Example:
        >>> config = load_config("fast", ["input.suffix=T1w"])
        >>> store = prepare_store("scans", "study/store", config)
    """
    plan = plan_store(Path(source), Path(out), config or load_config(), add=add)
    if plan.is_complete:
        plan.recheck()
        return plan.out
    with lock_output_folder(plan.out):
        plan.recheck()
        # Another rank of the same script may have finished the store, and may be reading it.
        left = [entry for entry in plan.pending if not _is_stored(plan, entry)]
        if not replace(plan, pending=left).is_complete:
            plan.claim()
            prepare_task_scans(plan, 0, 1)
            finalise_store(plan)
    return plan.out


def prepare_task_scans(plan: StorePlan, task: int, tasks: int) -> None:
    """Write one parallel task's share of the scans and label maps that a store still lacks.

    Args:
        plan: The plan of the store, whose folder has been claimed.
        task: This task's index, from 0.
        tasks: The number of tasks that share the work.

    Raises:
        UserError: A scan's files, or the store's settings, have changed since the plan was made.
    """
    plan.check_settings()  # the folder may have been made anew while this job was queued
    for entry in plan.work[task::tasks]:
        if not _is_stored(plan, entry):  # a requeued task has written some scans already
            _prepare_scan(plan, entry)
        if entry.labels and (labels := plan.annotations.labels.get(entry.id)):
            record = read_finished_record(plan.out, entry.id)
            assert record
            store_labels(plan.out, entry, record, labels, plan.config)


def _is_stored(plan: StorePlan, entry: ScanEntry) -> bool:
    """Return whether a scan is completely stored, from the input that the plan checked."""
    record = read_finished_record(plan.out, entry.id)
    return (
        record is not None
        and plan.matches(entry, record)
        and (record.split != "train" or shard_path(plan.out, record).exists())
    )


def _should_register_lr(plan: StorePlan, entry: ScanEntry) -> bool:
    """Return whether to register a scan's acquired LR image to its HR image.

    A pair that was stored without registration is rebuilt as it was, unless its input has changed.
    """
    stored = read_finished_record(plan.out, entry.id) if entry.lr else None
    if stored is None or stored.movement_mm is not None:
        return True
    return stored.input_digest != plan.inputs[entry.id].input_digest


def _prepare_scan(plan: StorePlan, entry: ScanEntry) -> None:
    """Read one scan, and write its HR and LR volumes and, for a training scan, its shard."""
    source = load_source_scan(entry, plan.config, register=_should_register_lr(plan, entry))
    if source.input_digest != plan.inputs[entry.id].input_digest:
        raise UserError(
            f"The files of {entry.id} ({entry.path}) have changed since they were checked. Run the "
            "command again."
        )
    pair, notes = make_pair(source, plan.config.data)
    shape, outliers = pair.hr.voxels.shape, SeparatedOutliers.of(pair.lr.voxels)
    if outliers.is_extreme:
        notes.append(
            "it has extreme values, such as hot voxels or padding. Training clips them, but they "
            "can distort the scores, so remove them from the scan if you can"
        )
    record = ScanRecord(
        id=entry.id,
        subject=entry.subject,
        split=entry.split,
        plane=source.plane,
        shape=shape,
        spacing=pair.hr.spacing.tolist(),
        window=volume_window(outliers.ordinary),
        hr_window=Window.of(pair.hr.voxels),
        kept=source.kept,
        trimmed=source.trimmed,
        background=shape[2] - source.trimmed - len(source.kept),
        is_acquired=source.acquired is not None,
        movement_mm=source.movement,
        notes=source.notes + notes,
        voxel_digest=source.voxel_digest,
        input_digest=source.input_digest,
        file_stamp=plan.inputs[entry.id].file_stamp,
    )
    if record.split == "train":
        geometry = simulated_geometry(plan.config.data, shape, record.spacing)
        record.shard_sha256 = write_shard(plan.out, record, pair, geometry)
    write_pair(plan.out, record, pair)


def finalise_store(plan: StorePlan) -> None:
    """Finish a store by writing its annotations, report, shard index and table of contents.

    A store that has all its scans already keeps its shard index and its table of contents.

    Args:
        plan: The plan of the store, all of whose scans have been written.

    Raises:
        SrdbmError: A planned scan or label map has not been written.
        UserError: A shard or a volume is damaged, or another command has changed the store.
    """
    plan.recheck()
    for entry in plan.pending_labels:
        if not labels_path(plan.out, plan.annotations.labels[entry.id].digest).exists():
            raise SrdbmError(
                f"The labels of {entry.id} were not stored. Run the command again to continue."
            )
    remove_partials(plan.out, *(plan.out / folder for folder in (SHARDS, VOLUMES, LABELS)))
    plan.annotations.write(plan.out)
    if plan.has_all_scans:
        log.info("Updated the labels and columns of %s. Its scans are unchanged.", plan.out)
        return
    records = []
    for entry in plan.entries:
        record = read_finished_record(plan.out, entry.id)
        if record is None or not plan.matches(entry, record):
            raise SrdbmError(f"{entry.id} was not prepared. Run the command again to continue.")
        records.append(record)
        for note in record.notes:
            log.warning("%s: %s.", record.id, note)
    subjects = {s: sorted({r.subject for r in records if r.split == s}) for s in SPLITS}
    contents = StoreContents(
        code_version=code_version(),
        seed=plan.config.split_seed,
        settings=plan.config.changed("data", seed=None).data,
        splits=subjects,
        scans=records,
        skipped=plan.skipped,
    )
    store = Store(plan.out, contents)
    write_store_report(store, plan.remarks)
    # Last, because readers are slow while the index is newer than the table of contents.
    write_index(plan.out, store.scans("train"))
    store.write_contents()
    counts = ", ".join(f"{len(names)} {split}" for split, names in subjects.items())
    log.info(
        "Prepared %d scans (subjects: %s). See %s", len(records), counts, plan.out / "report.html"
    )
