"""Exporting the model of a run, or one of its checkpoints, with its training settings."""

from pathlib import Path

from srdbm_dist.errors import UserError
from srdbm_dist.inference.checkpoint_models import CheckpointReference
from srdbm_dist.inference.loading import REGISTRY_PREFIX, locate_model
from srdbm_dist.models.card import ModelCard
from srdbm_dist.tracking.model_files import add_training_record, check_export_folder, write_export
from srdbm_dist.tracking.run_folder import RunFolder


def export_run(run: Path | str, out: Path | str) -> Path:
    """Copy a run's model, or one of its checkpoints, into a folder of its own.

    The folder gets the weights and the model card, which holds the training settings and names no
    subject. For a registered model, use `export_model`.

    Args:
        run: The folder of a run or a pipeline, or a checkpoint such as `"run@best"`.
        out: The folder to write, which must be new or empty, or hold these weights already.

    Returns:
        The folder `out`.

    Raises:
        UserError: If there is no such model or it is damaged, or if `out` holds other files or is
            not writable.

    Example:
        >>> model = load_model(export_run("study/run@best", "brain-model"))
    """
    if str(run).startswith(REGISTRY_PREFIX):
        raise UserError(f"{run} is a registered model. Export it with export_model.")
    with locate_model(run) as (folder, label):
        if isinstance(folder, str):
            raise UserError(f"{folder} has no weights to export. Give a RUN or RUN@best.")
        card = read_card_with_settings(run, folder)
        if not check_export_folder(Path(out), card.weights_sha256, label):
            write_export(folder, card, Path(out))
    return Path(out)


def read_card_with_settings(model: Path | str, folder: Path) -> ModelCard:
    """Read a model's card, and add the training settings if only the model's run has them.

    Args:
        model: The model as the user named it.
        folder: The folder that `locate_model` gave for that name.
    """
    card, checkpoint = ModelCard.read(folder), CheckpointReference.parse(model)
    run = checkpoint.run if checkpoint else RunFolder(folder.parent)
    if not card.training and run.has_config:
        metadata = run.read_metadata()
        if metadata.get("id") == card.run_id:
            return add_training_record(card, run.config(), metadata)
    return card
