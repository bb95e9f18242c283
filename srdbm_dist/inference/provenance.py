"""Provenance stamps: hashes stored with a result that identify its input scan, model and settings.

Batch prediction reads the stamps to skip finished results, and to avoid overwriting the result of a
different scan. The hashes reveal nothing about the patient.
"""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from srdbm_dist.config.schema import Config
from srdbm_dist.inference.base import Model
from srdbm_dist.inference.output_grid import PredictionOptions
from srdbm_dist.io.scan import Scan
from srdbm_dist.io.slice_metadata import read_stated_thickness, stated_slice_axis
from srdbm_dist.io.writers import ResultWriter
from srdbm_dist.utils.files import json_digest

_HASH_DIGITS = 16
# Raised whenever a correction changes results, so that earlier results do not count as finished.
_RESULT_VERSION = 2


@dataclass(frozen=True)
class ProvenanceStamp:
    """Three hashes that record the scan, model and settings from which a result was made.

    `str(stamp)` is the text that is stored with the result.

    Attributes:
        place: A hash of the scan's absolute path, and of the part of it that was chosen.
        voxels: A hash of the scan's voxel values.
        recipe: A hash of everything else that determines the result: the model, the scan's affine,
            the output grid, the slices' thickness and axis, and the adaptation settings.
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
            _RESULT_VERSION,
            model.identity,
            scan.volume.affine.round(4).tolist(),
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
        text = writer.read_stamp(result) or ""
        match = re.fullmatch(r"srdbm (\w+) (\w+) (\w+)", text, re.ASCII)
        return cls(*match.groups()) if match else None

    def __str__(self) -> str:
        return f"srdbm {self.place} {self.voxels} {self.recipe}"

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
