"""Export of a trained model as a folder with its weights and its model card.

The model card is a JSON file with the model's settings, its origin, and the kind of scans that it
was trained on.
"""

from collections import Counter

import numpy as np
import torch
from safetensors.torch import save

from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.config.plugins.plugins import PLUGINS_FOLDER
from srdbm_dist.config.records import write_record
from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import UserError
from srdbm_dist.imaging.intensity import is_masked
from srdbm_dist.inference.checkpoint_models import read_averaged_weights
from srdbm_dist.inference.domain_warnings import estimate_scan_noise
from srdbm_dist.models.card import WEIGHTS, ModelCard, SamplingSettings, TrainingDomain
from srdbm_dist.models.methods.base import Method
from srdbm_dist.tracking.model_files import build_training_record, without_private_names
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.calibration import Calibration
from srdbm_dist.training.engine.optimizer import State
from srdbm_dist.training.first_stage import first_stage_card
from srdbm_dist.training.preprocessing import read_preprocessing, sample_training_inputs
from srdbm_dist.utils.files import FORMAT_VERSION, atomic_write, file_digest, read_json
from srdbm_dist.version import code_version


def export_trained_model(
    run: RunFolder,
    weights: State,
    store: Store,
    config: Config,
    steps: int,
    calibration: Calibration,
) -> None:
    """Write the trained weights and the model card to the run's `model` folder, atomically.

    Args:
        run: The training folder.
        weights: The generator's state dict, normally the moving average of the weights.
        store: The prepared data set that the model was trained on.
        config: The run's settings.
        steps: The step of the weights. The card adds the steps of a frozen first stage.
        calibration: The measurements on the validation scans.
    """
    draft = draft_card(run, store, config)
    # The copies keep tied weights apart, as safetensors requires.
    tensors = {name: value.cpu().contiguous().clone() for name, value in weights.items()}
    with atomic_write(run.model) as partial:
        partial.mkdir()
        (partial / WEIGHTS).write_bytes(save(tensors, {"format_version": str(FORMAT_VERSION)}))
        config.plugins.write(partial / PLUGINS_FOLDER)
        results = {
            "steps_trained": draft.steps_trained + steps,
            "weights_sha256": file_digest(partial / WEIGHTS),
            "interval_factor": calibration.interval_factor,
            "other_interval_factors": dict(calibration.at_other_steps),
            "domain": draft.domain.model_dump() | {"disagreement": calibration.consistency_error},
        }
        ModelCard.model_validate(draft.model_dump() | results).write(partial)


def write_checkpoint_card(run: RunFolder, store: Store, config: Config) -> None:
    """Write the card that lets a run's checkpoints act as models, unless it is up to date."""
    written = read_json(run.checkpoint_card) if run.checkpoint_card.exists() else {}
    plugins = config.plugins.record.model_dump(mode="json") if config.plugins else None
    if (written.get("run_id"), written.get("plugins")) != (run.read_metadata()["id"], plugins):
        write_record(run.checkpoint_card, draft_card(run, store, config).model_dump(mode="json"))


def read_best_weights(run: RunFolder, step: int, method: Method) -> State:
    """Read the weights of an earlier checkpoint that is to become the run's model."""
    try:
        arrays = read_averaged_weights(run, step, method.generator_prefix)
    except FileNotFoundError as error:
        raise UserError(
            f"{error.filename}, the best checkpoint, is missing. Restore it from a copy, or run "
            f"`srdbm finish {run.path} --final-model last`."
        ) from None
    return {name: torch.from_numpy(array) for name, array in arrays.items()}


def draft_card(run: RunFolder, store: Store, config: Config) -> ModelCard:
    """Build the card of a run's model as far as it is known before training.

    The card has no checksum of the weights and no calibration. Its `steps_trained` counts only the
    steps of a frozen first stage.
    """
    first_stage = first_stage_card(config)
    source_card = ModelCard.read(run.parent) if run.parent.exists() else first_stage
    training_scans = [scan.voxel_digest for scan in store.scans("train")]
    metadata = run.read_metadata()
    card = ModelCard(
        code_version=code_version(),
        run_id=metadata["id"],
        steps_trained=first_stage.steps_trained if first_stage else 0,
        weights_sha256="",
        method=config.method,
        network=config.network,
        sample=SamplingSettings.from_config(config.own_sampling()),
        interval_factor=None,
        feature_network=metadata["tags"].get("feature_network"),
        domain=_training_domain(store, config),
        preprocessing=read_preprocessing(run),
        store_fingerprint=store.fingerprint(),
        training_scans=training_scans,
        fold=store.fold,
        parent=metadata.get("parent"),
        inherited_scans=sorted(source_card.seen_scans - {*training_scans}) if source_card else [],
        training=build_training_record(config, metadata, first_stage),
        plugins=config.plugins.record if config.plugins else None,
        window=config.window,
    )
    subjects = (name for scan in store.contents.scans for name in (scan.subject, scan.id))
    return without_private_names(card, subjects)


def _training_domain(store: Store, config: Config) -> TrainingDomain:
    """Summarise the training scans' planes, spacings, noise and masking for the model card.

    Prediction compares a new scan with this summary, and warns if the scan is unlike the training
    data.
    """
    scans = store.scans("train")
    spacings = np.array([store.geometry(scan).lr_spacing for scan in scans])
    longest_sides = [round(max(scan.spacing), 3) for scan in scans]
    masked_flags, noises = set(), []
    for _, lr in sample_training_inputs(store):
        masked_flags.add(is_masked(lr))
        noises.append(estimate_scan_noise(lr))
    acquisition = config.acquisition if get_method_spec(config).draws_acquisitions else None
    is_mixed = len(masked_flags) != 1 or (
        acquisition and acquisition.head_share and True in masked_flags
    )
    return TrainingDomain(
        factor=config.data.factor,
        kernel=config.data.kernel,
        planes=[plane for plane, _ in Counter(scan.plane for scan in scans).most_common()],
        smallest_spacing=spacings.min(axis=0).tolist(),
        largest_spacing=spacings.max(axis=0).tolist(),
        acquisition=acquisition,
        is_masked=None if is_mixed else masked_flags.pop(),
        noise=acquisition.max_noise
        if acquisition and acquisition.max_noise
        else max(noises, default=None),
        cubic_voxels=(min(longest_sides), max(longest_sides)),
        finest_side=round(min(min(scan.spacing) for scan in scans), 3),
    )
