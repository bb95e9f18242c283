"""Copying a model's own files, and adding to its card what its run records about its training."""

import re
import shutil
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from srdbm_dist.config.plugins.plugins import PLUGINS_FOLDER
from srdbm_dist.config.repeating import portable_settings
from srdbm_dist.config.schema import Config
from srdbm_dist.errors import UserError
from srdbm_dist.models.card import BUILTIN, CARD, WEIGHTS, ModelCard, ParentReference
from srdbm_dist.models.consent import read_model_plugins
from srdbm_dist.models.training_record import FirstStage, TrainingRecord
from srdbm_dist.utils.files import atomic_write, check_writable, file_digest
from srdbm_dist.utils.partial_files import PARTIAL_PREFIX, remove_abandoned

MODEL_FILES = (WEIGHTS, CARD)
_VGG19_FILE = "vgg19-dcbb9e9d.pth"  # torchvision's name


def copy_model(source: Path, target: Path) -> None:
    """Copy the weights, the card and any plugins' files from a model's folder into a new folder.

    The folder may also hold scans, or links to them, which must not spread to runs or to MLflow.
    """
    target.mkdir()
    for name in MODEL_FILES:
        shutil.copyfile(source / name, target / name)
    copy_plugins(source, ModelCard.read(target), target)


def copy_plugins(source: Path, card: ModelCard, target: Path) -> None:
    """Copy the plugins' files that a card lists from one model folder to another."""
    read_model_plugins(source, card, trust_code=True).write(target / PLUGINS_FOLDER)


def check_export_folder(out: Path, weights_sha256: str | None, label: str) -> bool:
    """Check that a model can be exported to a folder, and return whether it is there already.

    Raises:
        UserError: If the folder holds other files, or is not writable.
    """
    weights = out / WEIGHTS
    has_weights = weights.is_file() and file_digest(weights) == weights_sha256
    if has_weights and (out / CARD).is_file():
        remove_abandoned(out)
        return True
    check_writable(out)
    names = {path.name for path in out.glob("*") if not path.name.startswith(PARTIAL_PREFIX)}
    if names and not (has_weights and names <= {WEIGHTS, PLUGINS_FOLDER}):
        raise UserError(f"{out} is not empty, and does not hold {label}. Choose another --out.")
    return False


def write_export(source: Path, card: ModelCard, out: Path) -> None:
    """Write a model's files to a folder. The card comes last, and makes the folder a model."""
    if not card.training:  # earlier versions of srdbm left paths in the card
        card = without_private_names(card, subjects=None)
    with atomic_write(out / WEIGHTS) as temporary:
        shutil.copyfile(source / WEIGHTS, temporary)
    copy_plugins(source, card, out)
    if card == ModelCard.read(source):
        with atomic_write(out / CARD) as temporary:
            shutil.copyfile(source / CARD, temporary)
    else:
        card.write(out)


def build_training_record(
    config: Config, metadata: Mapping[str, Any], first_stage: ModelCard | None = None
) -> TrainingRecord:
    """Build a card's account of how the model was trained.

    Args:
        config: The run's settings.
        metadata: The content of the run's `run.json`. Any entry may be missing.
        first_stage: The card of the `train.first_stage` model, if it is at hand.
    """
    stage = FirstStage() if config.train.first_stage else None
    if first_stage:
        stage = FirstStage(
            steps=first_stage.steps_trained, weights_sha256=first_stage.weights_sha256
        )
    environments = metadata.get("environments", [])
    return TrainingRecord(
        settings=portable_settings(config),
        subjects={split: len(ids) for split, ids in metadata.get("subjects", {}).items()},
        planned_steps=None if config.train.minutes else metadata.get("total_steps"),
        ending=metadata.get("ending"),
        left_schedule=any(each["rewarm_steps"] for each in metadata.get("extensions", ())),
        first_stage=stage,
        precision=metadata.get("tags", {}).get("precision"),
        hardware=list(dict.fromkeys(each["hardware"] for each in environments)),
        libraries=environments[-1]["libraries"] if environments else {},
    )


def add_training_record(card: ModelCard, config: Config, metadata: Mapping[str, Any]) -> ModelCard:
    """Bring a card from an earlier version up to date, from its run's settings and `run.json`."""
    record = build_training_record(config, metadata)
    return without_private_names(card.model_copy(update={"training": record}), subjects=None)


def without_private_names(card: ModelCard, subjects: Iterable[str] | None) -> ModelCard:
    """Return a card without the paths that could name a subject.

    A parent model's folder is replaced by the start of its checksum. The path in `method.vgg19` is
    kept if it is known to name no subject, because fine-tuning inherits it.

    Args:
        card: The model card.
        subjects: The ids of the subjects and scans in the model's store, or None if unknown.
    """
    ids = None if subjects is None else set(subjects)

    def names_subject(text: str) -> bool:
        patterns = (rf"(?<![^\W_]){re.escape(each)}(?![^\W_])" for each in ids or ())
        return any(re.search(pattern, text) for pattern in patterns)

    changes: dict[str, Any] = {}
    if (parent := card.parent) and parent.label != BUILTIN:
        registered = re.fullmatch(r"models:/(.+)/\d+", parent.label)
        if not registered or names_subject(registered[1]):
            label = f"weights {parent.weights_sha256[:12]}"
            changes["parent"] = ParentReference(label=label, weights_sha256=parent.weights_sha256)
    if card.method.vgg19 and (ids is None or names_subject(card.method.vgg19)):
        changes["method"] = card.method.model_copy(update={"vgg19": _VGG19_FILE})
    return card.model_copy(update=changes)
