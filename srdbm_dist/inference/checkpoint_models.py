"""Using a run's checkpoint as a model, which is named `RUN@best`, `RUN@last` or `RUN@STEP`.

The checkpoint's averaged weights are copied into a temporary model folder, so the model stays
usable when training deletes the checkpoint.
"""

import errno
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
from safetensors.numpy import save

from srdbm_dist.config.plugins.plugins import PLUGINS_FOLDER, Plugins
from srdbm_dist.config.records import read_record
from srdbm_dist.errors import UserError, brief
from srdbm_dist.models.card import WEIGHTS, ModelCard
from srdbm_dist.models.verification import verify_model
from srdbm_dist.tracking.checkpoint_files import (
    DAMAGE_ERRORS,
    checkpoint_path,
    list_checkpoints,
    read_arrays,
)
from srdbm_dist.tracking.model_files import copy_model
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.tracking.validation_history import ValidationHistory
from srdbm_dist.utils.files import FORMAT_VERSION, file_digest, folder_label

_TRIES = 5  # how often to choose again, if training deletes the chosen checkpoint first
_RESOLVED_LABEL = re.compile(r".*@[0-9]+", re.DOTALL)


class CheckpointReference(NamedTuple):
    """A run and a choice of one of its checkpoints.

    Attributes:
        run: The training folder.
        choice: "best", "last", or the step as text.
    """

    run: RunFolder
    choice: str

    @classmethod
    def parse(cls, model: str | Path) -> Self | None:
        """Read `RUN@CHOICE`, or return None for any other MODEL, such as a folder of that name.

        Raises:
            UserError: If a run is followed by a choice that is not understood.
        """
        folder, at, choice = str(model).rpartition("@")
        if not (at and folder) or Path(model).exists():
            return None
        if not (run := RunFolder.find(Path(folder).expanduser())):
            return None
        if not re.fullmatch("best|last|[0-9]{1,18}", choice):
            raise UserError(f"{model} names no checkpoint. After @, give best, last or a step.")
        return cls(run, choice)

    def step(self) -> int:
        """Return the step that the choice means at this moment.

        Raises:
            UserError: If the run has no checkpoint yet, or no validation to find the best by.
        """
        run = self.run
        if self.choice.isdecimal():
            return int(self.choice)
        if self.choice == "last":
            step: int | None = last_trained_step(run)
            lack = "no checkpoint yet"
        else:
            step = ValidationHistory.read(run, run.config().train).best_step
            lack = "no validation score to choose the best checkpoint by. Try @last"
        if not step:
            raise UserError(f"{run.path} has {lack}. See `srdbm status {run.path}`.")
        return step


def last_trained_step(run: RunFolder) -> int:
    """Return the step at which a finished run ended, or that of a run's newest checkpoint, or 0."""
    if run.is_complete and (latest := run.latest_metrics()):
        return latest["step"]
    return max(list_checkpoints(run.checkpoints), default=0)


def is_checkpoint_label(label: str) -> bool:
    """Return whether a model's label is that of a checkpoint, whose folder is only temporary."""
    return bool(_RESOLVED_LABEL.fullmatch(label))


@contextmanager
def extract_checkpoint_model(reference: CheckpointReference) -> Iterator[tuple[Path, str]]:
    """Write a checkpoint's model into a temporary folder, and yield the folder and a label.

    The label names the exact step. Only the run's final model is calibrated, so any other
    checkpoint gives no uncertainty.

    Raises:
        UserError: If the checkpoint does not exist or is damaged.
    """
    run = reference.run
    with tempfile.TemporaryDirectory(prefix="srdbm-checkpoint-") as temporary:
        for attempt in range(_TRIES):
            step, folder = reference.step(), Path(temporary, str(attempt))
            try:
                _write_model(run, step, folder)
                break
            except OSError as error:
                if error.errno not in (errno.ENOENT, errno.ESTALE):
                    raise
        else:
            kept = ", ".join(map(str, list_checkpoints(run.checkpoints))) or "none"
            raise UserError(
                f"{run.path} has no checkpoint of step {step}. Choose among those that it has: "
                f"{kept}. train.keep_checkpoints sets how many a run keeps."
            )
        verify_model(folder)
        yield folder, f"{folder_label(run.path)}@{step}"


def read_averaged_weights(run: RunFolder, step: int, prefix: str) -> dict[str, np.ndarray]:
    """Read the moving average of the generator's weights from a checkpoint, as it is exported.

    Args:
        run: The training folder.
        step: The checkpoint's step.
        prefix: The method's `generator_prefix`.

    Raises:
        FileNotFoundError: If the run has no such checkpoint.
        UserError: If the checkpoint is damaged.
    """
    path, start = checkpoint_path(run.checkpoints, step), f"generator/ema/{prefix}"
    try:
        arrays = read_arrays(path)
    except DAMAGE_ERRORS as error:
        raise UserError(f"{path} is damaged ({brief(error)}). Restore it from a copy.") from None
    return {name.removeprefix(start): v for name, v in arrays.items() if name.startswith(start)}


def _write_model(run: RunFolder, step: int, folder: Path) -> None:
    """Write the model of one of a run's checkpoints into a new folder."""
    from srdbm_dist.models.factory import generator_prefix_of  # imports torch

    if step == final_model_step(run):
        copy_model(run.model, folder)
        return
    checkpoint_path(
        run.checkpoints, step
    ).stat()  # a missing checkpoint is reported before the card
    card = _read_checkpoint_card(run)
    weights = read_averaged_weights(run, step, generator_prefix_of(card))
    folder.mkdir()
    (folder / WEIGHTS).write_bytes(save(weights, {"format_version": str(FORMAT_VERSION)}))
    if card.plugins:
        Plugins.read(run.plugins(card.plugins), card.plugins).write(folder / PLUGINS_FOLDER)
    facts = {
        "run_id": run.read_metadata()["id"],
        "steps_trained": card.steps_trained + step,
        "weights_sha256": file_digest(folder / WEIGHTS),
    }
    card.model_copy(update=facts).write(folder)


def final_model_step(run: RunFolder) -> int | None:
    """Return the step of a run's final model, or None if the run has not finished."""
    if not run.is_complete:
        return None
    ending = run.read_metadata().get("ending")
    return ending["model_step"] if ending else last_trained_step(run)


def _read_checkpoint_card(run: RunFolder) -> ModelCard:
    """Return the card that a run's checkpoints share, whose steps are those of any first stage.

    Earlier releases wrote no such card, so for their runs it is derived from the final model's.
    """
    if run.checkpoint_card.exists():
        cure = "Delete it. A job that continues the run writes it again."
        return read_record(run.checkpoint_card, ModelCard, cure)[0]
    if (final_step := final_model_step(run)) is None:
        raise UserError(
            f"{run.path} has no {run.checkpoint_card.name}, which earlier versions of srdbm did "
            "not write. Continue the run with this version, and try again once it trains."
        )
    card = ModelCard.read(run.model)
    uncalibrated: dict[str, object] = {
        "steps_trained": card.steps_trained - final_step,
        "interval_factor": None,
        "other_interval_factors": {},
        "domain": card.domain.model_copy(update={"disagreement": None}),
    }
    return card.model_copy(update=uncalibrated)
