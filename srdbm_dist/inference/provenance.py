"""Provenance stamps: hashes stored with a result that identify its input scan, model and settings.

Batch prediction reads the stamps to skip finished results, and to avoid overwriting the result of a
different scan. The hashes reveal nothing about the patient.
"""

import hashlib
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Self

from srdbm_dist.config.schema import Config
from srdbm_dist.errors import UserError
from srdbm_dist.inference.base import Model
from srdbm_dist.inference.output_grid import PredictionOptions
from srdbm_dist.inference.output_paths import OutputPaths
from srdbm_dist.io.scan import Scan
from srdbm_dist.io.slice_metadata import read_stated_thickness, stated_slice_axis
from srdbm_dist.io.writers import ResultWriter
from srdbm_dist.reports.images import read_png_comment
from srdbm_dist.utils.files import file_digest, json_digest
from srdbm_dist.version import PACKAGE

_HASH_DIGITS = 16
# The subpackages whose code reads a scan, runs a model, or writes a result or its picture.
_PREDICTION_CODE = ("config", "imaging", "inference", "io", "metrics", "models", "reports")


@cache
def _prediction_code_digest() -> str:
    """Hash the source files that can affect a result, so that a correction makes it outdated."""
    files = (path for name in _PREDICTION_CODE for path in (PACKAGE / name).rglob("[!.]*.py"))
    return json_digest({path.relative_to(PACKAGE).as_posix(): file_digest(path) for path in files})


@dataclass(frozen=True)
class ProvenanceStamp:
    """Three hashes that record the scan, model and settings from which a result was made.

    `str(stamp)` is the text that is stored with the result.

    Attributes:
        place: A hash of the scan's absolute path, and of the part of it that was chosen.
        voxels: A hash of the scan's voxel values.
        recipe: A hash of everything else that determines the result: srdbm's code, the model, the
            scan's grid and copied metadata, the output grid, the slices' thickness and axis, and
            the adaptation settings.
    """

    place: str
    voxels: str
    recipe: str

    @classmethod
    def compute(
        cls, source: Path, scan: Scan, model: Model, config: Config, options: PredictionOptions
    ) -> Self:
        """Compute the provenance stamp for predicting a scan with a given model and settings.

        Args:
            source: The path from which the scan was read.
            scan: The low-resolution scan.
            model: The model that makes the prediction.
            config: The settings.
            options: The output grid, slice thickness and adaptation time.
        """
        digest = hashlib.sha256()
        for volume in scan.all_voxels:
            digest.update(volume.tobytes("F"))
        voxels = digest.hexdigest()
        like = options.like
        grid = None if like is None else [like.shape, like.affine.round(4).tolist()]
        adaptation_seed = config.seed if options.adapt else options.adapt
        thickness = None
        if model.acquisition:
            thickness = options.thickness or read_stated_thickness(source, scan)[0]
        recipe = [
            _prediction_code_digest(),
            model.identity,
            [scan.volume.voxels.shape, scan.volume.affine.round(4).tolist()],
            options.writer.copied_metadata(source, scan),
            grid,
            [options.spacing, options.adapt, adaptation_seed],
            [thickness, stated_slice_axis(source, scan), options.makes_orthogonal],
            config.data.model_dump(include={"factor", "spacing", "plane"}, exclude_unset=True),
        ]
        choice = config.input
        slab = [] if choice.slab is None else [choice.slab]
        place = json_digest([str(source.resolve()), choice.series, choice.volume, *slab])
        return cls(place[:_HASH_DIGITS], voxels[:_HASH_DIGITS], json_digest(recipe)[:_HASH_DIGITS])

    @classmethod
    def read(cls, result: Path, writer: ResultWriter) -> Self | None:
        """Read the provenance stamp of an existing result, or return None if there is no stamp."""
        return cls.parse(writer.read_stamp(result))

    @classmethod
    def parse(cls, text: str | None) -> Self | None:
        """Return the stamp that a text holds, or None if the text is not a stamp."""
        match = re.fullmatch(r"srdbm (\w+) (\w+) (\w+)", text or "", re.ASCII)
        return cls(*match.groups()) if match else None

    def __str__(self) -> str:
        return f"srdbm {self.place} {self.voxels} {self.recipe}"

    def for_intervals(self) -> Self:
        """Return the stamp of a result's intervals, which must never pass for the result itself."""
        return replace(self, recipe=json_digest([self.recipe, "intervals"])[:_HASH_DIGITS])

    def by_path(self, targets: OutputPaths) -> dict[Path, Self]:
        """Return the stamp that each requested output of this result carries, by its path."""
        stamps = {
            targets.image: self,
            targets.interval: self.for_intervals(),
            targets.picture: self,
        }
        return {path: stamp for path, stamp in stamps.items() if path}

    def is_of_same_scan(self, other: Self | None) -> bool:
        """Return whether two stamps come from the same input scan, by its path or by its voxels.

        One match is enough, so a scan is still recognised after it was moved, or edited in place.
        """
        return other is not None and (other.place == self.place or other.voxels == self.voxels)

    def is_same_result(self, other: Self | None) -> bool:
        """Return whether two stamps record the same input voxels, model and settings.

        The scan's path is not compared, so a result stays finished when its scan is moved.
        """
        return other is not None and (other.voxels, other.recipe) == (self.voxels, self.recipe)


def read_stamps(targets: OutputPaths, writer: ResultWriter) -> dict[Path, ProvenanceStamp | None]:
    """Read the stamp of each of a scan's outputs by its path, with None for one that has none."""
    stamps = {path: ProvenanceStamp.read(path, writer) for path in targets.volumes}
    if targets.picture:
        stamps[targets.picture] = ProvenanceStamp.parse(read_png_comment(targets.picture))
    return stamps


def refuse_foreign_outputs(
    stamp: ProvenanceStamp,
    targets: OutputPaths,
    writer: ResultWriter,
    known: Collection[ProvenanceStamp | None] = (),
) -> None:
    """Refuse to go on if another command has written a different result to a scan's outputs.

    Args:
        stamp: The stamp of this command's result.
        targets: The scan's output paths.
        writer: The writer of the results' format.
        known: The stamps that the outputs had earlier, and that this command means to replace.

    Raises:
        UserError: If an output has a stamp that is neither this result's nor known.
    """
    own = stamp.by_path(targets)
    for path, found in read_stamps(targets, writer).items():
        if found and found not in known and not own[path].is_same_result(found):
            raise UserError(
                f"Another command has just written a different result to {path}. Give each command "
                "its own --out, or wait for the other one and run this one again."
            )
