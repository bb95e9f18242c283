"""The folder of a training run: the paths within it, its metadata and its log of metrics.

A run is the output folder of one training. It holds the settings, checkpoints, metrics, sample
images and the final model, and is the record from which MLflow is updated.
"""

import json
import os
import uuid
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import yaml

from srdbm_dist.config.loading import PLUGIN_RECORD, read_saved_config
from srdbm_dist.config.plugins.plugins import PLUGINS_FOLDER
from srdbm_dist.config.plugins.record import PluginRecord
from srdbm_dist.config.revised_presets import keep_earlier_values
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
    *("model", "parent-model", "first-stage", "compile-cache"),
    *("checkpoint-card.json", "finish.json", "earlier"),
)
_TAIL_BYTES = 8192


@dataclass(frozen=True)
class RunFolder:
    """A training run's folder, with access to its paths, metadata, settings and metrics.

    Attributes:
        path: The folder, which need not exist yet.
    """

    path: Path

    @property
    def config_file(self) -> Path:
        """The file with all of the run's settings, as an absolute path that no preset can match."""
        return self.path.absolute() / "config.yaml"

    @property
    def checkpoints(self) -> Path:
        """The folder of the checkpoints from which training resumes."""
        return self.path / "checkpoints"

    @property
    def checkpoint_card(self) -> Path:
        """The model card without weights that lets any of the run's checkpoints act as a model."""
        return self.path / "checkpoint-card.json"

    @property
    def finish_request(self) -> Path:
        """The file through which `srdbm finish` asks the run's job to end early."""
        return self.path / "finish.json"

    @property
    def earlier(self) -> Path:
        """The folder whose numbered subfolders hold the run as it was before each extension."""
        return self.path / "earlier"

    @property
    def samples(self) -> Path:
        """The folder of the sample images that are saved during training."""
        return self.path / "samples"

    @property
    def compile_cache(self) -> Path:
        """The path at which the run keeps the cache of `torch.compile` between jobs."""
        return self.path / "compile-cache"

    @property
    def model(self) -> Path:
        """The folder of the final model, which holds the weights and the model card."""
        return self.path / "model"

    @property
    def parent(self) -> Path:
        """The folder with a copy of the model that this run fine-tunes, if it fine-tunes one."""
        return self.path / "parent-model"

    @property
    def first_stage(self) -> Path:
        """The folder with a copy of the `train.first_stage` model, if the run has one."""
        return self.path / "first-stage"

    def plugins(self, record: PluginRecord) -> Path:
        """Return the folder with the run's copy of one version of its plugins."""
        return self.path / PLUGINS_FOLDER / record.digest

    @property
    def metrics(self) -> Path:
        """The metrics log, a file with one JSON object per line."""
        return self.path / "metrics.jsonl"

    @property
    def receipt(self) -> Path:
        """The receipt file that is written once MLflow has received the whole finished run."""
        return self.path / "tracking.json"

    @property
    def lock(self) -> Path:
        """The lock file that a process holds while it trains in this folder."""
        return self.path / ".train.lock"

    @property
    def exists(self) -> bool:
        """Whether the folder has been set up as a training run, which its `run.json` shows."""
        return (self.path / MARKER).exists()

    @property
    def has_config(self) -> bool:
        """Whether the folder is a run whose settings have been saved."""
        return self.exists and self.config_file.exists()

    @property
    def is_complete(self) -> bool:
        """Whether training has finished and the final model has been exported."""
        return (self.model / CARD).exists()

    @classmethod
    def find(cls, folder: Path) -> Self | None:
        """Return the run that a folder is, or that a pipeline's folder holds, if there is one."""
        return next((run for run in (cls(folder), cls(folder / "run")) if run.exists), None)

    def earlier_runs(self) -> list[Self]:
        """Return the run as it was before each of its extensions, oldest first."""
        numbers = sorted(int(p.name) for p in self.earlier.glob("*") if p.name.isdecimal())
        return [type(self)(self.earlier / str(number)) for number in numbers]

    def find_original(self) -> Self | None:
        """Return the run that this folder is a copy of, until the copy is continued.

        A run that was moved has no original.
        """
        if not (self.exists and (folder := self.read_metadata().get("folder"))):
            return None
        with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            if not self.path.samefile(folder) and Path(folder, MARKER).exists():
                return type(self)(Path(folder))
        return None

    def read_metadata(self) -> dict[str, Any]:
        """Read the run's metadata from `run.json`, such as its id, tags and registry name."""
        return read_json(self.path / MARKER)

    def update_metadata(self, **entries: Any) -> None:
        """Add or replace entries in the run's `run.json`, which gets an id when first written."""
        existing = self.read_metadata() if self.exists else {"id": uuid.uuid4().hex}
        write_json(self.path / MARKER, existing | entries)

    def config(self) -> Config:
        """Load the settings that the run is trained with from its `config.yaml`.

        The settings hold the run's own copy of its plugins, which this method does not run.
        """
        return read_saved_config(self.config_file)

    def with_earlier_preset(self, config: Config) -> Config:
        """Return settings with their preset's earlier values, if the run was started with those."""
        if not self.has_config:
            return config
        return keep_earlier_values(config, self.config().flat(), self.path)

    def check_folder(self) -> None:
        """Check that the folder is writable, and that training would replace no unrelated files."""
        check_output_folder(self.path, MARKER, _OUTPUTS)

    def claim(self, config: Config) -> None:
        """Mark the folder as a training run, and save the settings and the plugins' files.

        A copy gets its own id. It may end with other weights than its original, and MLflow keeps
        one model for each id.
        """
        own_id = {"id": uuid.uuid4().hex} if self.find_original() else {}
        self.update_metadata(folder=str(self.path.resolve()), **own_id)
        versions = {"format_version": FORMAT_VERSION, "code_version": code_version()}
        # The permission is for one command, and must not be inherited with the run's settings.
        text = yaml.safe_dump(versions) + config.changed("train", allow_code_change=False).as_yaml()
        if plugins := config.plugins:
            plugins.write(self.plugins(plugins.record))
            record = plugins.record.model_dump(mode="json", exclude_defaults=True)
            text += yaml.safe_dump({PLUGIN_RECORD: record}, sort_keys=False)
        write_bytes(self.path / "config.yaml", text.encode())

    def append_metrics(self, rows: Iterable[dict[str, Any]]) -> None:
        """Append rows to the run's metrics log, and flush them to disk."""
        with self.metrics.open("a") as file:
            file.writelines(json.dumps(row, allow_nan=False) + "\n" for row in rows)
            file.flush()
            os.fsync(file.fileno())

    def read_metrics(self, offset: int = 0) -> tuple[list[dict[str, Any]], int]:
        """Read the rows of the run's metrics log from a byte offset, skipping incomplete lines.

        Returns:
            The rows, and the offset at which the next call should continue.
        """
        if not self.metrics.exists():
            return [], offset
        with self.metrics.open("rb") as file:
            file.seek(offset)
            complete_lines, newline, _ = file.read().rpartition(b"\n")
        return _parse_lines(complete_lines), offset + len(complete_lines + newline)

    def recent_metrics(self) -> list[dict[str, Any]]:
        """Return the rows in the last few kilobytes of the run's metrics log, oldest first."""
        size = self.metrics.stat().st_size if self.metrics.exists() else 0
        return self.read_metrics(max(0, size - _TAIL_BYTES))[0]

    def latest_metrics(self) -> dict[str, Any] | None:
        """Return the last row of the run's metrics log, or None if nothing is logged yet."""
        return next(reversed(self.recent_metrics()), None)

    def validation_metrics(self) -> dict[int, dict[str, Any]]:
        """Return the rows of the run's metrics log that have validation scores, by step."""
        lines = self.metrics.read_bytes().splitlines() if self.metrics.exists() else []
        rows = _parse_lines(b"\n".join(line for line in lines if b'"val_' in line))
        return {row["step"]: row for row in rows}

    def final_metrics(self) -> dict[str, Any] | None:
        """Return the last row of the metrics log, with the validation scores of the run's model.

        With `train.final_model=best`, those scores are from an earlier step.
        """
        latest, ending = self.latest_metrics(), self.read_metadata().get("ending")
        if not latest or not ending or ending["model_step"] == latest["step"]:
            return latest
        chosen = self.validation_metrics().get(ending["model_step"], {})
        return latest | {key: value for key, value in chosen.items() if key.startswith("val_")}

    def rewind_metrics(self, step: int, last_row: dict[str, Any] | None = None) -> None:
        """Delete the metrics logged after a step, because resumed training repeats later steps.

        Args:
            step: The last step to keep.
            last_row: A row to log for that step, in place of any that the log has.
        """
        kept = [row for row in self.read_metrics()[0] if row["step"] <= step]
        if last_row:
            kept = [*(row for row in kept if row["step"] < step), last_row]
        write_bytes(self.metrics, "".join(json.dumps(row) + "\n" for row in kept).encode())


def _parse_lines(content: bytes) -> list[dict[str, Any]]:
    """Parse JSON lines into rows of metrics, skipping damaged lines and rows without a step."""
    rows = []
    for line in content.splitlines():
        try:
            row = json.loads(line)
        except ValueError:  # cut by a crash, or by reading from the middle of the file
            continue
        if isinstance(row, dict) and "step" in row:
            rows.append(row)
    return rows
