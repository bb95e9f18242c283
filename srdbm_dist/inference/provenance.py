"""What a result was made of, as hashes stored with it. They tell nothing of the patient."""

import hashlib
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from srdbm_dist.config.schema import Config
from srdbm_dist.inference.base import Model
from srdbm_dist.inference.output_grid import Options
from srdbm_dist.io.scan import Scan
from srdbm_dist.io.sidecars import stated_thickness
from srdbm_dist.io.writers import ResultWriter
from srdbm_dist.utils.files import json_digest

_DIGITS = 16


@dataclass(frozen=True)
class Stamp:
    place: str
    voxels: str
    recipe: str

    @classmethod
    def of(cls, source: Path, scan: Scan, model: Model, config: Config, options: Options) -> Self:
        voxels = hashlib.sha256(scan.volume.voxels.tobytes("F")).hexdigest()
        like = options.like
        recipe = [
            model.identity,
            scan.volume.affine.round(4).tolist(),
            like and [like.shape, like.affine.round(4).tolist()],
            [options.spacing, options.adapt, options.adapt and config.seed],
            model.acquisition and (options.thickness or stated_thickness(source, scan)[0]),
            config.data.model_dump(include={"factor", "spacing", "plane"}, exclude_unset=True),
        ]
        place = json_digest([str(source.resolve()), config.input.series, config.input.volume])
        return cls(place[:_DIGITS], voxels[:_DIGITS], json_digest(recipe)[:_DIGITS])

    @classmethod
    def read(cls, result: Path, writer: ResultWriter) -> Self | None:
        text = writer.read_stamp(result) or ""
        match = re.fullmatch(r"srdbm (\w+) (\w+) (\w+)", text, re.ASCII)
        return cls(*match.groups()) if match else None

    def __str__(self) -> str:
        return f"srdbm {self.place} {self.voxels} {self.recipe}"

    def is_of_same_scan(self, other: Self | None) -> bool:
        """Also if the scan has since been moved, or changed where it lies."""
        return other is not None and (other.place == self.place or other.voxels == self.voxels)

    def is_same_result(self, other: Self | None) -> bool:
        return other is not None and (other.voxels, other.recipe) == (self.voxels, self.recipe)
