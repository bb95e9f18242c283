"""Opening a store (the prepared data set), and its table of contents, `store.json`.

The table of contents lists the data settings, the splits and a record of each scan.
"""

import json
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, Field, FiniteFloat, model_validator

from srdbm_dist.config.parsing import flatten
from srdbm_dist.config.records import (
    CHECKSUM,
    damaged_record_error,
    read_record,
    validate_record,
    write_record,
)
from srdbm_dist.config.resume_keys import describe_differences
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import (
    SPLIT_KEYS,
    SPLITS,
    AnyFold,
    ColumnFold,
    Count,
    DataConfig,
    Millimetres,
    Plane,
    Positive,
    Split,
)
from srdbm_dist.data.column_splits import Rows, held_out_by_column
from srdbm_dist.data.splits import held_out_subjects
from srdbm_dist.data.store.annotations import Annotations
from srdbm_dist.errors import UserError, brief, bullets
from srdbm_dist.imaging.degradation import Degradation, Geometry, simulated_geometry
from srdbm_dist.utils.files import json_digest

MARKER = "prepare.json"  # written first, with the settings and the planned scans
CONTENTS = "store.json"  # written last
VOLUMES = "volumes.zarr"
SHARDS = "shards"
INDEX = "index.npy"
_CONTENTS_CURE = "Delete it and run `srdbm prepare` again, which rebuilds it from the stored scans."
_GROUP_CURE = "Delete {} and run `srdbm prepare` again to rebuild it."
# The stores without a checksum that this process has compared with their scans' own records.
_compared: set[tuple[Path, str]] = set()


def _check_window(window: tuple[float, float]) -> tuple[float, float]:
    """Refuse an intensity window that is empty, or lies beyond the range of float32."""
    if not -3.5e38 < window[0] < window[1] < 3.5e38:
        raise ValueError("a window must run from a lower to a higher intensity")
    return window


_Window = Annotated[tuple[FiniteFloat, FiniteFloat], AfterValidator(_check_window)]
_Side = Annotated[Positive, Field(le=1_000_000)]


def scan_key(scan_id: str) -> str:
    """Percent-encode a scan's id for use as a file name in a store: "a.b" becomes "a%2Eb".

    WebDataset cuts keys at a dot, and Zarr reserves names that start with `__`.
    """
    return re.sub(
        r"^[_-]|[^A-Za-z0-9_-]",
        lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode()),
        scan_id,
    )


class ScanRecord(BaseModel):
    """The metadata of one prepared scan: its subject, split, geometry, kept slices and checksums.

    Shapes and spacings are in the working frame: RAS order, with the through-plane axis moved last.

    Attributes:
        id: The subject, followed by the session if there is one.
        subject: The id of the person.
        split: "train", "val" or "test".
        plane: The anatomical plane of the slices.
        shape: The HR volume's size in voxels, as (H, W, slices).
        spacing: The HR voxel size along each axis, in mm.
        window: The LR volume's intensity window, as (low, high) in scanner units. Training images
            are normalised by this window.
        hr_window: The HR volume's intensity window.
        kept: The indices of the HR slices that are used for training and scoring.
        trimmed: The number of slices that `data.trim_slices` excluded.
        background: The number of further slices that `data.max_background` excluded.
        is_acquired: Whether the LR volume was acquired rather than simulated.
        movement_mm: How far registration moved an acquired LR scan. It is 0 if the scan was left in
            place, and None if no registration was tried.
        notes: Warnings from reading and pairing the scan.
        voxel_digest: A hash of the HR voxels as read, which identifies duplicate scans.
        input_digest: A hash of the input HR scan, mask and LR scan, with their geometry.
        file_stamp: A hash of the input files' names and contents. Earlier releases hashed their
            sizes and dates instead, so their stamps never match, and `input_digest` decides.
        shard_sha256: The checksum of the scan's shard, or None if the scan has no shard.
    """

    id: str
    subject: str
    split: Split
    plane: Plane
    shape: tuple[_Side, _Side, _Side]
    spacing: tuple[Millimetres, Millimetres, Millimetres]
    window: _Window
    hr_window: _Window
    kept: Annotated[list[int], Field(min_length=1)]
    trimmed: Count
    background: Count
    is_acquired: bool
    movement_mm: Annotated[FiniteFloat, Field(ge=0)] | None = None
    notes: list[str]
    voxel_digest: str
    input_digest: str
    file_stamp: str
    shard_sha256: str | None = None

    @model_validator(mode="after")
    def _check_slices(self) -> Self:
        """Refuse kept slices that are out of order or outside the volume, or that do not add up."""
        kept, depth = self.kept, self.shape[2]
        if kept != sorted(set(kept)) or kept[0] < 0 or kept[-1] >= depth:
            raise ValueError(f"kept must list slices from 0 to {depth - 1}, in order")
        if len(kept) + self.trimmed + self.background != depth:
            raise ValueError("kept, trimmed and background do not add up to the slices in shape")
        return self

    @property
    def key(self) -> str:
        """The scan's percent-encoded id, which names its shard and its Zarr group."""
        return scan_key(self.id)

    @property
    def identity(self) -> tuple[str, ...]:
        """The values by which a fingerprint tells this scan from any other."""
        registered = ["registered"] if self.movement_mm else []
        return self.id, self.subject, self.split, self.input_digest, *registered

    def location(self, store: Path) -> tuple[Path, str]:
        """Return the folder of the store with the scan's files, and the scan's id in that store.

        The folder is `store`, except for a scan of several stores that are read as one.
        """
        return store, self.id


class SkippedScan(BaseModel):
    """A scan that `input.skip_bad` left out of a store, with the reason."""

    id: str
    cause: str


class StoreContents(BaseModel):
    """The table of contents of a store (the prepared data set), as saved in `store.json`.

    Attributes:
        code_version: The version of srdbm that finished the store.
        seed: The seed that divided the subjects into splits, and that divides them into folds.
        settings: The `data.*` settings that the scans were prepared with.
        splits: The subject ids in each split.
        scans: The record of every scan, sorted by id.
        skipped: The scans that were left out.
    """

    code_version: str
    seed: Count
    settings: DataConfig
    splits: dict[Split, list[str]]
    scans: list[ScanRecord]
    skipped: list[SkippedScan]

    @model_validator(mode="after")
    def _check_splits(self) -> Self:
        """Refuse a scan that is listed twice, and splits that disagree with the scans' records."""
        if len({scan.id for scan in self.scans}) < len(self.scans):
            raise ValueError("scans lists an id twice")
        listed = {(subject, split) for split, names in self.splits.items() for subject in names}
        if listed != {(scan.subject, scan.split) for scan in self.scans}:
            raise ValueError("splits does not agree with the subject and split of each scan")
        return self


class StoreMarker(BaseModel):
    """The content of `prepare.json`, which a store has from the start of its preparation.

    Attributes:
        settings: The seed of the split and the `data.*` settings, by dotted key.
        keys: The percent-encoded ids of the planned scans.
        additions: For each key that the first plan lacked, the number of the addition that brought
            it, from 1.
        optional_keys: The keys that came from `--add`, and that a later input need not list.
        annotations: The digest of the planned annotations, or None if there are none.
    """

    settings: dict[str, Any]
    keys: Annotated[list[str], Field(min_length=1)]
    additions: dict[str, Positive] = {}
    optional_keys: list[str] = []
    annotations: str | None = None

    @model_validator(mode="after")
    def _check_settings(self) -> Self:
        """Refuse settings that no store can have been started with."""
        self.empty_contents()
        return self

    @classmethod
    def read(cls, store: Path) -> Self:
        """Read `prepare.json` from a store's folder, and raise `UserError` if it is damaged."""
        cure = "Restore it from a copy, or prepare a new store."
        return read_record(store / MARKER, cls, cure)[0]

    def empty_contents(self) -> StoreContents:
        """Return a table of contents with these settings, and without scans."""
        data = {k.removeprefix("data."): v for k, v in self.settings.items() if k != "seed"}
        empty = {"code_version": "", "splits": {}, "scans": [], "skipped": []}
        return StoreContents.model_validate(
            empty | {"seed": self.settings.get("seed"), "settings": data}
        )


def read_group_record(store: Path, scan_id: str) -> tuple[ScanRecord, dict[str, Any]] | None:
    """Read a scan's record from its Zarr group, without importing Zarr.

    Returns:
        The record and all of the group's attributes, or None if the scan is not stored.

    Raises:
        UserError: The record is damaged.
    """
    path = store / VOLUMES / scan_key(scan_id) / "zarr.json"
    cure = _GROUP_CURE.format(path.parent)
    try:
        attributes = json.loads(path.read_bytes())["attributes"]
    except (FileNotFoundError, NotADirectoryError):
        return None
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        raise damaged_record_error(path, brief(error), cure) from None
    return validate_record(path, attributes, ScanRecord, cure), attributes


def count_planned_scans(path: Path) -> int:
    """Return the number of scans that the store at `path` will hold once it is prepared."""
    return len(StoreMarker.read(path).keys)


@dataclass(frozen=True)
class Store:
    """A prepared data set on disk: its folder, its data settings and its scans by split.

    Attributes:
        path: The store's folder.
        contents: The table of contents. In a cross-validation fold, the splits are the fold's.
        fold: The cross-validation fold that was applied, if any.
        undivided: In a fold, the table of contents with the splits that are on disk.
    """

    path: Path
    contents: StoreContents
    fold: AnyFold | None = None
    undivided: StoreContents | None = None

    @staticmethod
    def is_finished(path: Path) -> bool:
        """Return whether a folder holds a completely prepared store, one with a `store.json`."""
        return (path / CONTENTS).is_file()

    @classmethod
    def open_unfinished(cls, path: Path) -> Self:
        """Open a store that is still being prepared, with its data settings but without scans.

        Later stages can then be checked and queued before preparation has finished.
        """
        return cls(path, StoreMarker.read(path).empty_contents())

    @classmethod
    def open(cls, path: Path) -> Self:
        """Open a finished store by reading its table of contents.

        Raises:
            UserError: The folder holds no finished store, or the table of contents is damaged.
        """
        if not cls.is_finished(path):
            hint = (
                f"Did you mean {path / 'store'}?"
                if (path / "store" / CONTENTS).is_file()
                else "Run `srdbm prepare`, or `srdbm status` if it is under way."
            )
            raise UserError(f"{path} is not a finished store: it has no {CONTENTS}. {hint}")
        contents, raw = read_record(path / CONTENTS, StoreContents, _CONTENTS_CURE)
        store = cls(path, contents)
        if CHECKSUM not in raw and (state := (path.absolute(), json_digest(raw))) not in _compared:
            store._check_settings(raw.get("fingerprint"))
            store.compare_with_groups()
            _compared.add(state)
        return store

    def _check_settings(self, fingerprint: object) -> None:
        """Check settings that have no checksum against the fingerprint and `prepare.json`."""
        file, seed = self.path / CONTENTS, self.contents.seed
        if fingerprint != self.fingerprint():
            problem = "its settings or scans do not match its fingerprint"
            raise damaged_record_error(file, problem, _CONTENTS_CURE)
        if (self.path / MARKER).exists() and seed != self.open_unfinished(self.path).contents.seed:
            raise damaged_record_error(file, f"its seed is not that of {MARKER}", _CONTENTS_CURE)

    def compare_with_groups(self) -> None:
        """Check each scan's record against its copy in the scan's Zarr group.

        A missing group is passed over, because training needs only the shards.

        Raises:
            UserError: The two copies differ, so one of them is damaged.
        """
        for scan in self.contents.scans:
            copy, _ = read_group_record(self.path, scan.id) or (scan, None)
            if keys := [key for key, value in scan if getattr(copy, key) != value]:
                group = self.path / VOLUMES / scan.key
                problem = f"the {keys[0]} of {scan.id} differs from that in the scan's zarr.json"
                raise damaged_record_error(self.path / CONTENTS, problem, _GROUP_CURE.format(group))

    def in_fold(self, fold: AnyFold | None, held_out: Collection[str] | None = None) -> Self:
        """Return the store with its train and val subjects redivided for a cross-validation fold.

        Test subjects never move, and nothing changes on disk.

        Args:
            fold: The fold, or None to return the store unchanged.
            held_out: The fold's validation subjects, if they were drawn earlier. A fold that
                follows a column would otherwise change when that column is edited.

        Raises:
            UserError: There are fewer training and validation subjects than folds, or the fold's
                column cannot divide them.
        """
        if fold is None:
            return self
        whole = self.undivided or self.contents
        subjects = {scan.subject for scan in whole.scans if scan.split != "test"}
        if len(subjects) < fold.among:
            raise UserError(
                f"{self.path} has {len(subjects)} training and validation subjects, too few for "
                f"{fold.among} folds. Use fewer folds."
            )
        if held_out is None and isinstance(fold, ColumnFold):
            held_out = held_out_by_column(self.column_rows("train", "val"), fold, whole.seed)
        elif held_out is None:
            held_out = held_out_subjects(subjects, fold, whole.seed)
        new_splits = {subject: "val" if subject in held_out else "train" for subject in subjects}
        scans = [
            s.model_copy(update={"split": new_splits.get(s.subject, "test")}) for s in whole.scans
        ]
        return replace(self.with_scans(scans), fold=fold, undivided=whole)

    def with_scans(self, scans: Iterable[ScanRecord]) -> Self:
        """Return the store with the given scans in place of its own. Nothing changes on disk."""
        scans = sorted(scans, key=lambda scan: scan.id)
        splits = {split: sorted({s.subject for s in scans if s.split == split}) for split in SPLITS}
        contents = self.contents.model_copy(update={"scans": scans, "splits": splits})
        return replace(self, contents=contents)

    def write_contents(self) -> None:
        """Write the table of contents to `store.json`, which marks the store as finished."""
        contents = self.contents.model_dump(mode="json")
        write_record(self.path / CONTENTS, {"fingerprint": self.fingerprint(), **contents})

    @property
    def degradation(self) -> Degradation:
        """The HR-to-LR degradation that the store's `data.factor` and `data.kernel` describe."""
        return Degradation.by_factor(self.contents.settings.factor, self.contents.settings.kernel)

    def geometry(self, scan: ScanRecord) -> Geometry:
        """Return the geometry of a scan's LR grid and of the HR grid that a model predicts on.

        With `data.factor`, the HR grid fills whole LR voxels, so it may reach beyond `scan.shape`.
        """
        simulated = simulated_geometry(self.contents.settings, scan.shape, scan.spacing)
        if self.contents.settings.slice_spacing:
            return simulated
        return Geometry.of_lr(simulated.lr_shape, simulated.degradation, scan.spacing)

    def conflicting_settings(self, config: Config) -> list[str]:
        """List the `data.*` settings that a config explicitly sets differently from this store.

        The keys that only choose the splits are ignored. Each item is a line of text with the key
        and both values.
        """
        stated = config.data.model_fields_set - SPLIT_KEYS
        stored, requested = (
            flatten(settings.model_dump(mode="json", include=stated), "data.")
            for settings in (self.contents.settings, config.data)
        )
        return describe_differences(stored, requested)

    def apply_data_settings(self, config: Config) -> Config:
        """Return a copy of a config with its `data.*` settings replaced by this store's.

        Raises:
            UserError: The config explicitly sets a data setting to a different value.
        """
        if conflicts := self.conflicting_settings(config):
            raise UserError(
                f"{self.path} was prepared with other data settings:{bullets(conflicts)}\n"
                "Prepare a store with this config, or override those keys with the store's values."
            )
        adopted = config.model_copy(update={"data": self.contents.settings})
        return adopted.changed("data", seed=self.contents.seed)

    def scans(self, split: Split) -> list[ScanRecord]:
        """Return the records of the scans in one split: "train", "val" or "test"."""
        return [scan for scan in self.contents.scans if scan.split == split]

    @cached_property
    def _annotations_read(self) -> dict[Path, Annotations]:
        """The annotations that have been read so far, by the folder of their store."""
        return {}

    def _annotations(self, folder: Path) -> Annotations:
        """Return the annotations in a store's folder, as they were when first asked for."""
        if folder not in self._annotations_read:
            self._annotations_read[folder] = Annotations.read(folder)
        return self._annotations_read[folder]

    def columns(self, scan: ScanRecord) -> dict[str, str]:
        """Return the text in a scan's other manifest columns, such as its site, by heading.

        Headings are in lower case, and empty cells are left out. The text may describe the patient.
        """
        folder, scan_id = scan.location(self.path)
        return dict(self._annotations(folder).columns.get(scan_id, {}))

    def column_rows(self, *splits: Split) -> Rows:
        """Return the subject and the other manifest columns of each scan in some splits."""
        return [(s.subject, self.columns(s)) for s in self.contents.scans if s.split in splits]

    def labels_digest(self, scan: ScanRecord) -> str | None:
        """Return a hash that identifies a scan's label map, or None if the scan has none."""
        folder, scan_id = scan.location(self.path)
        record = self._annotations(folder).labels.get(scan_id)
        return record.digest if record and record.input_digest == scan.input_digest else None

    @property
    def label_names(self) -> dict[int, str]:
        """The names of labels, by their values. Among several stores, the first name counts."""
        folders = dict.fromkeys(
            [self.path, *(s.location(self.path)[0] for s in self.contents.scans)]
        )
        names: dict[int, str] = {}
        for folder in folders:
            names = self._annotations(folder).label_names | names
        return names

    def count_slices(self, split: Split) -> int:
        """Return the number of kept slices in a split, which for training is an epoch's samples."""
        return sum(len(scan.kept) for scan in self.scans(split))

    def fingerprint(self, split: Split | None = None) -> str:
        """Return a hash that identifies the store's data settings and scans, whatever its path.

        Args:
            split: The split to cover, as the current fold divides the scans. None covers all scans,
                with the splits that are on disk.
        """
        scans = self.scans(split) if split else (self.undivided or self.contents).scans
        settings = self.contents.settings.model_dump(mode="json", exclude=SPLIT_KEYS)
        # Settings newer than format 1 count only if set, so older stores keep their fingerprints.
        unused = [key for key in ("slice_spacing", "thickness", "noise") if settings[key] is None]
        identities = [scan.identity for scan in scans]
        return json_digest([{k: v for k, v in settings.items() if k not in unused}, identities])
