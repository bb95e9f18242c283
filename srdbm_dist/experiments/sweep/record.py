"""The file `sweep.json`, which lists a sweep's trials and the folders that hold their results.

The file describes the latest command that was run in the sweep's folder.
"""

import uuid
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, Field

from srdbm_dist.config.resume_keys import keep_recorded_keys, refuse_differences
from srdbm_dist.config.schema import OPEN_PREFIXES
from srdbm_dist.errors import UserError
from srdbm_dist.evaluation.request import SUMMARY
from srdbm_dist.tracking import run_folder
from srdbm_dist.tracking.receipts import RESULT_RECEIPT
from srdbm_dist.utils.files import check_output_folder, read_json, write_json

MARKER = "sweep.json"
TABLE = "trials.csv"
PAGE = "report.html"
FOLDS = "the folds"  # the shared setting that identifies folds which follow a column
TRIALS = "trials"


def is_sweep(folder: Path) -> bool:
    """Return whether a folder is the output folder of a hyperparameter sweep."""
    return (folder / MARKER).exists()


class TrialRecord(BaseModel):
    """One trial's entry in `sweep.json`: its varied values, seed, fold and result folders.

    Attributes:
        name: The trial's name in reports and messages.
        values: The trial's value of each key that the sweep varies.
        seed: The training seed, or None if the trial does not train.
        fold: The cross-validation fold, or None without cross-validation.
        run: The training folder, relative to the sweep's folder, or None without training.
        evaluation: The evaluation folder, relative to the sweep's folder. If it is None, the trial
            is ranked by the last validation of its training run.
    """

    name: str
    values: dict[str, Any]
    seed: int | None = None
    fold: int | None = None
    run: str | None = None
    evaluation: str | None = None

    @property
    def folders(self) -> list[str]:
        """The trial's training and evaluation folders, if any, relative to the sweep's folder."""
        return [folder for folder in (self.run, self.evaluation) if folder]

    def is_done(self, out: Path) -> bool:
        """Return whether the trial in the sweep folder `out` is fully trained and evaluated."""
        is_trained = not self.run or run_folder.RunFolder(out / self.run).is_complete
        return is_trained and (not self.evaluation or (out / self.evaluation / SUMMARY).exists())


class SweepRecord(BaseModel):
    """The content of `sweep.json`: a sweep's trials, ranking metric and MLflow settings.

    Attributes:
        id: A random identifier, which links the sweep and its trials in MLflow.
        trials: The trials of the latest command.
        shared: The settings that affect results and are not varied. A later command in the same
            folder may not change them.
        metric: The name of the metric that ranks the trials.
        extra_metrics: The label and direction of that metric by its name, if it is from a plugin.
        experiment: The name of the MLflow experiment.
        is_tracked: Whether the sweep is logged to MLflow.
        patience_seconds: How long to wait for MLflow before giving up.
    """

    id: str = Field(default_factory=lambda: uuid.uuid4().hex)
    trials: list[TrialRecord]
    shared: dict[str, Any] = {}
    metric: str = "psnr"
    extra_metrics: dict[str, dict[str, Any]] = {}
    experiment: str
    is_tracked: bool
    patience_seconds: float

    @classmethod
    def read(cls, out: Path) -> Self:
        """Read `sweep.json` from a sweep's folder."""
        return cls.model_validate(read_json(out / MARKER))

    @property
    def keys(self) -> list[str]:
        """The names of the settings that the sweep varies, in the grid's order."""
        return list(dict.fromkeys(key for trial in self.trials for key in trial.values))

    def with_existing_id(self, out: Path) -> Self:
        """Return this record with the id of the sweep that the folder `out` already holds, if any.

        Raises:
            UserError: If the folder holds other work, or a sweep with different shared settings.
        """
        check_output_folder(out, MARKER, (TABLE, PAGE, TRIALS, run_folder.MARKER))
        if not is_sweep(out):
            return self
        existing = self.read(out)
        varied = {*existing.keys, *self.keys}
        before = {key: value for key, value in existing.shared.items() if key not in varied}
        now = keep_recorded_keys(existing.shared, self.shared) | {FOLDS: self.shared.get(FOLDS)}
        if "method.name" in before and "network.name" not in varied:
            # A plugin's option or loss is recorded only if it is given, so a new one is a change.
            now |= {k: v for k, v in self.shared.items() if k.startswith(OPEN_PREFIXES)}
        refuse_differences(out, before, {k: v for k, v in now.items() if k not in varied})
        return self.model_copy(update={"id": existing.id})

    def recheck(self, out: Path, earlier: Self | None) -> None:
        """Check that no other command has started a sweep in the folder `out` since planning.

        Args:
            out: The sweep's folder.
            earlier: The record that the folder held when this sweep was planned, if any.

        Raises:
            UserError: If the folder now holds other work, other settings or other trials.
        """
        self.with_existing_id(out)
        if is_sweep(out) and self.read(out) not in (earlier, self):
            raise UserError(
                f"Another command has started a sweep in {out} meanwhile. Run this command again."
            )

    def claim(self, out: Path) -> None:
        """Write `sweep.json` into the folder `out`, and delete the report of an earlier command.

        Nothing is changed if the folder already holds an identical record.
        """
        if is_sweep(out) and self.read(out) == self:
            return
        for name in (TABLE, PAGE, RESULT_RECEIPT):  # these describe the earlier trials
            (out / name).unlink(missing_ok=True)
        write_json(out / MARKER, self.model_dump(mode="json"))
