"""`sweep.json`: the trials of the latest command, and where their results lie."""

import uuid
from pathlib import Path
from typing import Any, Self

from pydantic import BaseModel, Field

from srdbm_dist.config.resume_keys import recorded_in, refuse_differences
from srdbm_dist.evaluation.request import SUMMARY
from srdbm_dist.tracking import run_folder
from srdbm_dist.tracking.receipts import RESULT_RECEIPT
from srdbm_dist.utils.files import check_output_folder, read_json, write_json

MARKER = "sweep.json"
TABLE = "trials.csv"
PAGE = "report.html"
TRIALS = "trials"


def is_sweep(folder: Path) -> bool:
    return (folder / MARKER).exists()


class Trial(BaseModel):
    """Folders are relative to the sweep's. Without an evaluation, its last validation counts."""

    name: str
    values: dict[str, Any]
    seed: int | None = None
    fold: int | None = None
    run: str | None = None
    evaluation: str | None = None

    @property
    def folders(self) -> list[str]:
        return [folder for folder in (self.run, self.evaluation) if folder]

    def is_done(self, out: Path) -> bool:
        is_trained = not self.run or run_folder.Run(out / self.run).is_complete
        return is_trained and (not self.evaluation or (out / self.evaluation / SUMMARY).exists())


class Sweep(BaseModel):
    """`shared` holds what decides a result and is not varied. A repeat may not change it."""

    id: str = Field(default_factory=lambda: uuid.uuid4().hex)
    trials: list[Trial]
    shared: dict[str, Any] = {}
    metric: str = "psnr"
    experiment: str
    is_tracked: bool
    patience_seconds: float

    @classmethod
    def read(cls, out: Path) -> Self:
        return cls.model_validate(read_json(out / MARKER))

    @property
    def keys(self) -> list[str]:
        return list(dict.fromkeys(key for trial in self.trials for key in trial.values))

    def continuing(self, out: Path) -> Self:
        """This, as the same sweep that `out` holds, if it holds one."""
        check_output_folder(out, MARKER, (TABLE, PAGE, TRIALS, run_folder.MARKER))
        if not is_sweep(out):
            return self
        before = self.read(out)
        refuse_differences(out, before.shared, recorded_in(before.shared, self.shared))
        return self.model_copy(update={"id": before.id})

    def claim(self, out: Path) -> None:
        if is_sweep(out) and self.read(out) == self:
            return
        for name in (TABLE, PAGE, RESULT_RECEIPT):  # they are of other trials
            (out / name).unlink(missing_ok=True)
        write_json(out / MARKER, self.model_dump(mode="json"))
