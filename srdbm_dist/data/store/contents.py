"""A store's table of contents, `store.json`."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from pydantic import BaseModel

from srdbm_dist.config.parsing import flatten, nest
from srdbm_dist.config.resume_keys import differences
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import SPLITS, DataConfig, Fold, Plane, Split
from srdbm_dist.data.splits import held_out
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.imaging.degradation import Degradation, Geometry, simulated_geometry
from srdbm_dist.utils.files import json_digest, read_json, write_json

MARKER = "prepare.json"
CONTENTS = "store.json"
VOLUMES = "volumes.zarr"
SHARDS = "shards"
INDEX = "index.npy"
_OF_THE_SPLIT = {"split", "seed"}


def key_of(scan_id: str) -> str:
    """Percent-encodes an id for paths. WebDataset cuts keys at a dot, and Zarr reserves `__`."""
    return re.sub(
        r"^[_-]|[^A-Za-z0-9_-]",
        lambda match: "".join(f"%{byte:02X}" for byte in match[0].encode()),
        scan_id,
    )


class ScanRecord(BaseModel):
    """What was made of one scan. Sizes and spacings are in the working frame."""

    id: str
    subject: str
    split: Split
    plane: Plane
    shape: tuple[int, int, int]
    spacing: tuple[float, float, float]
    window: tuple[float, float]
    hr_window: tuple[float, float]
    kept: list[int]
    trimmed: int
    background: int
    is_acquired: bool
    movement_mm: float | None = None  # of an acquired LR scan, if it was registered
    notes: list[str]
    voxel_digest: str
    input_digest: str
    file_stamp: str
    shard_sha256: str | None = None

    @property
    def key(self) -> str:
        return key_of(self.id)


class SkippedScan(BaseModel):
    id: str
    cause: str


class Contents(BaseModel):
    code_version: str
    seed: int
    settings: DataConfig
    splits: dict[Split, list[str]]
    scans: list[ScanRecord]
    skipped: list[SkippedScan]


def planned_scans(path: Path) -> int:
    return len(read_json(path / MARKER)["keys"])


@dataclass(frozen=True)
class Store:
    """In a `fold`, `contents` has that fold's splits, and `undivided` those on the disk."""

    path: Path
    contents: Contents
    fold: Fold | None = None
    undivided: Contents | None = None

    @staticmethod
    def is_finished(path: Path) -> bool:
        return (path / CONTENTS).is_file()

    @classmethod
    def planned(cls, path: Path) -> Self:
        """A store that `prepare` has claimed: it has its settings, and no scans yet."""
        claimed = nest(read_json(path / MARKER)["settings"])
        settings = DataConfig.model_validate(claimed["data"])
        empty = Contents(
            code_version="",
            seed=claimed["seed"],
            settings=settings,
            splits={},
            scans=[],
            skipped=[],
        )
        return cls(path, empty)

    @classmethod
    def open(cls, path: Path) -> Self:
        if not cls.is_finished(path):
            hint = (
                f"Did you mean {path / 'store'}?"
                if (path / "store" / CONTENTS).is_file()
                else "Run `srdbm prepare`, or `srdbm status` if it is under way."
            )
            raise UserError(f"{path} is not a finished store: it has no {CONTENTS}. {hint}")
        return cls(path, Contents.model_validate(read_json(path / CONTENTS)))

    def in_fold(self, fold: Fold | None) -> Self:
        """With the training and validation subjects divided anew. Test subjects never move."""
        if fold is None:
            return self
        whole = self.undivided or self.contents
        subjects = {scan.subject for scan in whole.scans if scan.split != "test"}
        if len(subjects) < fold.among:
            raise UserError(
                f"{self.path} has {len(subjects)} training and validation subjects, too few for "
                f"{fold.among} folds. Use fewer."
            )
        held = held_out(subjects, fold, whole.seed)
        new = {subject: "val" if subject in held else "train" for subject in subjects}
        scans = [s.model_copy(update={"split": new.get(s.subject, "test")}) for s in whole.scans]
        splits = {split: sorted({s.subject for s in scans if s.split == split}) for split in SPLITS}
        contents = whole.model_copy(update={"scans": scans, "splits": splits})
        return replace(self, contents=contents, fold=fold, undivided=whole)

    def publish(self) -> None:
        contents = self.contents.model_dump(mode="json")
        write_json(self.path / CONTENTS, {"fingerprint": self.fingerprint(), **contents})

    @property
    def degradation(self) -> Degradation:
        return Degradation.by_factor(self.contents.settings.factor, self.contents.settings.kernel)

    def geometry(self, scan: ScanRecord) -> Geometry:
        """Of its prediction. A factor fills whole LR voxels, and may reach beyond `scan.shape`."""
        own = simulated_geometry(self.contents.settings, scan.shape, scan.spacing)
        if self.contents.settings.slice_spacing:
            return own
        return Geometry.of_lr(own.lr_shape, own.degradation, scan.spacing)

    def conflicts(self, config: Config) -> list[str]:
        """The data settings that `config` states otherwise."""
        stated = config.data.model_fields_set - _OF_THE_SPLIT
        theirs, ours = (
            flatten(settings.model_dump(mode="json", include=stated), "data.")
            for settings in (self.contents.settings, config.data)
        )
        return differences(theirs, ours)

    def adopt(self, config: Config) -> Config:
        """`config` with this store's data settings."""
        if conflicts := self.conflicts(config):
            raise UserError(
                f"{self.path} was prepared with other data settings:{bullets(conflicts)}\n"
                "Prepare a store with this config, or override those keys with the store's values."
            )
        adopted = config.model_copy(update={"data": self.contents.settings})
        return adopted.changed("data", seed=self.contents.seed)

    def scans(self, split: Split) -> list[ScanRecord]:
        return [scan for scan in self.contents.scans if scan.split == split]

    def fingerprint(self, split: Split | None = None) -> str:
        """Identifies the settings and the voxels, of one split or of all, wherever they lie."""
        scans = self.scans(split) if split else (self.undivided or self.contents).scans
        settings = self.contents.settings.model_dump(mode="json", exclude=_OF_THE_SPLIT)
        # What came after format 1 counts only where it is used, so that older stores keep theirs.
        unused = [key for key in ("slice_spacing", "thickness", "noise") if settings[key] is None]
        facts = [
            (s.id, s.subject, s.split, s.input_digest, *["registered"] * bool(s.movement_mm))
            for s in scans
        ]
        return json_digest([{k: v for k, v in settings.items() if k not in unused}, facts])
