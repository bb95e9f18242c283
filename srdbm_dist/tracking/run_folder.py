"""A training run's folder."""

import json
import os
import uuid
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from srdbm_dist.config.loading import load_config
from srdbm_dist.config.schema import Config
from srdbm_dist.models.card import CARD
from srdbm_dist.utils.files import (
    FORMAT_VERSION,
    check_output_folder,
    read_json,
    write_bytes,
    write_json,
)
from srdbm_dist.version import code_version

MARKER = "run.json"
_OUTPUTS = (
    *("config.yaml", "metrics.jsonl", "checkpoints", "samples"),
    *("model", "parent-model", "compile-cache"),
)
_TAIL_BYTES = 8192


@dataclass(frozen=True)
class Run:
    path: Path

    @property
    def checkpoints(self) -> Path:
        return self.path / "checkpoints"

    @property
    def samples(self) -> Path:
        return self.path / "samples"

    @property
    def compile_cache(self) -> Path:
        return self.path / "compile-cache"

    @property
    def model(self) -> Path:
        return self.path / "model"

    @property
    def parent(self) -> Path:
        """A copy of the model that it fine-tunes, if any."""
        return self.path / "parent-model"

    @property
    def metrics(self) -> Path:
        return self.path / "metrics.jsonl"

    @property
    def receipt(self) -> Path:
        """Written once MLflow has everything."""
        return self.path / "tracking.json"

    @property
    def lock(self) -> Path:
        """Held by whichever process trains here."""
        return self.path / ".train.lock"

    @property
    def exists(self) -> bool:
        return (self.path / MARKER).exists()

    @property
    def is_complete(self) -> bool:
        return (self.model / CARD).exists()

    def facts(self) -> dict[str, Any]:
        return read_json(self.path / MARKER)

    def record(self, **facts: Any) -> None:
        known = self.facts() if self.exists else {"id": uuid.uuid4().hex}
        write_json(self.path / MARKER, known | facts)

    def config(self) -> Config:
        return load_config(self.path.absolute() / "config.yaml")

    def check_folder(self) -> None:
        """Refuse a folder in which training would replace files that are not a run's."""
        check_output_folder(self.path, MARKER, _OUTPUTS)

    def claim(self, config: Config) -> None:
        self.record()
        stamps = {"format_version": FORMAT_VERSION, "code_version": code_version()}
        text = yaml.safe_dump(stamps) + config.as_yaml()
        write_bytes(self.path / "config.yaml", text.encode())

    def append_metrics(self, rows: Iterable[dict[str, Any]]) -> None:
        with self.metrics.open("a") as file:
            file.writelines(json.dumps(row, allow_nan=False) + "\n" for row in rows)
            file.flush()
            os.fsync(file.fileno())

    def read_metrics(self, offset: int = 0) -> tuple[list[dict[str, Any]], int]:
        """The whole lines after byte `offset`, and the offset to go on from."""
        if not self.metrics.exists():
            return [], offset
        with self.metrics.open("rb") as file:
            file.seek(offset)
            whole, newline, _ = file.read().rpartition(b"\n")
        return _parse_lines(whole), offset + len(whole + newline)

    def recent_metrics(self) -> list[dict[str, Any]]:
        size = self.metrics.stat().st_size if self.metrics.exists() else 0
        return self.read_metrics(max(0, size - _TAIL_BYTES))[0]

    def latest_metrics(self) -> dict[str, Any] | None:
        return next(reversed(self.recent_metrics()), None)

    def rewind_metrics(self, step: int) -> None:
        """Forgets the steps after `step`, which are about to be taken again."""
        kept = (row for row in self.read_metrics()[0] if row["step"] <= step)
        write_bytes(self.metrics, "".join(json.dumps(row) + "\n" for row in kept).encode())


def _parse_lines(content: bytes) -> list[dict[str, Any]]:
    rows = []
    for line in content.splitlines():
        try:
            row = json.loads(line)
        except ValueError:  # cut by a crash, or by reading from the middle of the file
            continue
        if isinstance(row, dict) and "step" in row:
            rows.append(row)
    return rows
