"""Copying a model's own files, without anything else that its folder holds."""

import shutil
from pathlib import Path

from srdbm_dist.models.card import CARD, WEIGHTS

MODEL_FILES = (WEIGHTS, CARD)


def copy_model(source: Path, target: Path) -> None:
    """Copy the weights and the card from a model's folder into a new folder.

    The folder may also hold scans, or links to them, which must not spread to runs or to MLflow.
    """
    target.mkdir()
    for name in MODEL_FILES:
        shutil.copyfile(source / name, target / name)
