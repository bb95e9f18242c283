"""Carrying out a plan: scans in parallel, then one step that publishes the store."""

from pathlib import Path

from srdbm_dist.config import Config, load_config
from srdbm_dist.config.sections import SPLITS
from srdbm_dist.data.entries import Entry
from srdbm_dist.data.preparation.pairs import load_source, make_pair
from srdbm_dist.data.preparation.planning import Plan, plan_store
from srdbm_dist.data.preparation.report import write_report
from srdbm_dist.data.preparation.stored_scans import file_stamp
from srdbm_dist.data.store.contents import SHARDS, VOLUMES, Contents, ScanRecord, Store
from srdbm_dist.data.store.shards import shard_path, write_index, write_shard
from srdbm_dist.data.store.volumes import finished_record, write_pair
from srdbm_dist.errors import SrdbmError
from srdbm_dist.imaging.degradation import simulated_geometry
from srdbm_dist.imaging.intensity import Window
from srdbm_dist.utils.console import log
from srdbm_dist.utils.files import remove_partials
from srdbm_dist.version import code_version


def prepare_store(source: Path | str, out: Path | str, config: Config | None = None) -> Path:
    """Turns a folder of scans or a manifest into a store at `out`, in this process."""
    plan = plan_store(Path(source), Path(out), config or load_config())
    if not plan.is_complete:
        plan.claim()
        prepare_share(plan, 0, 1)
        finalise(plan)
    return plan.out


def prepare_share(plan: Plan, task: int, tasks: int) -> None:
    for entry in plan.pending[task::tasks]:
        if not _is_stored(plan, entry):  # a requeued task has done some already
            _prepare_scan(plan, entry)


def _is_stored(plan: Plan, entry: Entry) -> bool:
    record = finished_record(plan.out, entry.id)
    return (
        record is not None
        and record.file_stamp == file_stamp(entry, plan.config)
        and (record.split != "train" or shard_path(plan.out, record).exists())
    )


def _registers(plan: Plan, entry: Entry) -> bool:
    """A pair that was stored without registration is rebuilt as it was, unless it has changed."""
    stored = finished_record(plan.out, entry.id) if entry.lr else None
    if stored is None or stored.movement_mm is not None:
        return True
    return stored.input_digest != load_source(entry, plan.config).input_digest


def _prepare_scan(plan: Plan, entry: Entry) -> None:
    stamp = file_stamp(entry, plan.config)
    source = load_source(entry, plan.config, registers=_registers(plan, entry))
    pair, notes = make_pair(source, plan.config.data)
    shape = pair.hr.voxels.shape
    record = ScanRecord(
        id=entry.id,
        subject=entry.subject,
        split=entry.split,
        plane=source.plane,
        shape=shape,
        spacing=pair.hr.spacing.tolist(),
        window=Window.of(pair.lr.voxels),
        hr_window=Window.of(pair.hr.voxels),
        kept=source.kept,
        trimmed=source.trimmed,
        background=shape[2] - source.trimmed - len(source.kept),
        is_acquired=source.acquired is not None,
        movement_mm=source.movement,
        notes=source.notes + notes,
        voxel_digest=source.voxel_digest,
        input_digest=source.input_digest,
        file_stamp=stamp,
    )
    if record.split == "train":
        geometry = simulated_geometry(plan.config.data, shape, record.spacing)
        record.shard_sha256 = write_shard(plan.out, record, pair, geometry)
    write_pair(plan.out, record, pair)


def finalise(plan: Plan) -> None:
    records = []
    for entry in plan.entries:
        record = finished_record(plan.out, entry.id)
        if record is None:
            raise SrdbmError(f"{entry.id} was not prepared. Run the command again to continue.")
        records.append(record)
        for note in record.notes:
            log.warning("%s: %s.", record.id, note)
    subjects = {s: sorted({r.subject for r in records if r.split == s}) for s in SPLITS}
    contents = Contents(
        code_version=code_version(),
        seed=plan.config.split_seed,
        settings=plan.config.changed("data", seed=None).data,
        splits=subjects,
        scans=records,
        skipped=plan.skipped,
    )
    store = Store(plan.out, contents)
    remove_partials(plan.out, plan.out / SHARDS, plan.out / VOLUMES)
    write_index(plan.out, store.scans("train"))
    write_report(store, plan.remarks)
    store.publish()
    counts = ", ".join(f"{len(names)} {split}" for split, names in subjects.items())
    log.info(
        "Prepared %d scans (subjects: %s). See %s", len(records), counts, plan.out / "report.html"
    )
