"""The same small search for every method: a few learning rates, judged on validation subjects."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import RUN_LENGTH_KEYS
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import UserError
from srdbm_dist.tracking.run_folder import Run
from srdbm_dist.utils.files import write_csv


class Trial(NamedTuple):
    method: str
    run: Path
    lr: float | None = None  # or the preset's
    share: float = 1  # of the method's length of training

    def overrides(self, config: Config) -> list[str]:
        words = [f"train.lr={self.lr}"] if self.lr else []
        for key in RUN_LENGTH_KEYS:
            if self.share < 1 and (length := getattr(config.train, key)):
                part = max(1, round(self.share * length)) if key == "steps" else self.share * length
                words.append(f"train.{key}={part}")
        return words


def trials_of(
    method: str, run: Path, config: Config, multiples: Sequence[float], share: float
) -> list[Trial]:
    """At these multiples of the method's own rate, in folders beside `run`."""
    rates = dict.fromkeys(f"{times * config.train.lr:.4g}" for times in multiples)
    return [Trial(method, run.with_name(f"{run.name}-lr{lr}"), float(lr), share) for lr in rates]


def check_searchable(store: Store, configs: Mapping[str, Config]) -> None:
    if not store.scans("val"):
        raise UserError(f"--rates needs validation subjects. Prepare {store.path} with some.")
    for name, config in configs.items():
        if not config.train.validation_slices:
            raise UserError(f"--rates needs a train.validation_slices above 0 for {name}. Set it.")


def choose_best(trials: Sequence[Trial], table: Path) -> dict[str, Trial]:
    """Each method's finished trial of the highest validation PSNR. `table` gets all of them."""
    last = {trial: Run(trial.run).latest_metrics() or {} for trial in trials}
    for trial, row in last.items():
        if "val_psnr" not in row:
            raise UserError(f"{trial.run} holds no validation score. Delete it, to train it again.")
    ranked = sorted(trials, key=lambda trial: last[trial]["val_psnr"])
    best = {trial.method: trial for trial in ranked}
    columns = ("step", "train_seconds", "val_psnr", "val_ssim")
    rows = [
        {"method": trial.method, "lr": trial.lr, "is_chosen": trial == best[trial.method]}
        | {column: row[column] for column in columns}
        for trial, row in last.items()
    ]
    write_csv(table, ("method", "lr", *columns, "is_chosen"), rows)
    return best
