"""The learning-rate search that gives every method in a comparison the same amount of tuning.

Each method is trained at a few multiples of its preset's learning rate, and the rate with the
highest validation PSNR is chosen.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import RUN_LENGTH_KEYS
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import UserError
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.utils.files import write_csv


class LearningRateTrial(NamedTuple):
    """One training run of one method at one learning rate, in a comparison of methods.

    Attributes:
        method: The name of the method, preset or YAML file.
        run: The folder of the training run.
        lr: The learning rate, or None for the preset's rate.
        share: The run's length, as a fraction of the method's full length of training.
    """

    method: str
    run: Path
    lr: float | None = None
    share: float = 1

    def overrides(self, config: Config) -> list[str]:
        """Return the `key=value` settings that set this run's learning rate and length.

        `config` holds the method's settings for a full-length run.
        """
        settings = [f"train.lr={self.lr}"] if self.lr else []
        for key in RUN_LENGTH_KEYS:
            if self.share < 1 and (length := getattr(config.train, key)):
                shortened = (
                    max(1, round(self.share * length)) if key == "steps" else self.share * length
                )
                settings.append(f"train.{key}={shortened}")
        return settings


def list_rate_trials(
    method: str, run: Path, config: Config, multiples: Sequence[float], share: float
) -> list[LearningRateTrial]:
    """List the training runs that try one method at several multiples of its learning rate.

    Args:
        method: The name of the method, preset or YAML file.
        run: The folder of the method's main run. Each trial gets a sibling folder, `NAME-lrRATE`.
        config: The method's settings, whose `train.lr` is multiplied.
        multiples: The factors to try. Rates that agree to four significant digits give one trial.
        share: The length of each trial, as a fraction of a full run.
    """
    rates = dict.fromkeys(f"{multiple * config.train.lr:.4g}" for multiple in multiples)
    return [
        LearningRateTrial(method, run.with_name(f"{run.name}-lr{lr}"), float(lr), share)
        for lr in rates
    ]


def check_searchable(store: Store, configs: Mapping[str, Config]) -> None:
    """Check that a learning-rate search will have validation scores to choose by.

    Raises:
        UserError: If the store has no validation subjects, or a method has validation turned off.
    """
    if not store.scans("val"):
        raise UserError(f"--rates needs validation subjects. Prepare {store.path} with some.")
    for name, config in configs.items():
        if not config.train.validation_slices:
            raise UserError(f"--rates needs a train.validation_slices above 0 for {name}. Set it.")


def choose_best_rates(
    trials: Sequence[LearningRateTrial], table: Path
) -> dict[str, LearningRateTrial]:
    """Choose each method's learning rate by final validation PSNR, and write all scores as CSV.

    Args:
        trials: The finished trials of all methods.
        table: The CSV file to write, with one row per trial.

    Returns:
        The best trial of each method, by the method's name.

    Raises:
        UserError: If a trial's last metrics hold no validation score.
    """
    final_metrics = {trial: RunFolder(trial.run).final_metrics() or {} for trial in trials}
    for trial, row in final_metrics.items():
        if "val_psnr" not in row:
            raise UserError(f"{trial.run} holds no validation score. Delete it, to train it again.")
    ranked = sorted(trials, key=lambda trial: final_metrics[trial]["val_psnr"])
    best = {trial.method: trial for trial in ranked}  # a higher score replaces a lower one
    columns = ("step", "train_seconds", "val_psnr", "val_ssim")
    rows = [
        {"method": trial.method, "lr": trial.lr, "is_chosen": trial == best[trial.method]}
        | {column: row[column] for column in columns}
        for trial, row in final_metrics.items()
    ]
    write_csv(table, ("method", "lr", *columns, "is_chosen"), rows)
    return best
