"""Lookup and checks of `train.first_stage`, the trained model that a two-stage bridge builds on.

The first stage is a trained 3D regression. It becomes the bridge's first sampling step, and its
weights stay frozen while the later steps are trained.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from srdbm_dist.config.method_specs import ModelSettings, get_method_spec
from srdbm_dist.config.parsing import flatten
from srdbm_dist.config.resume_keys import describe_differences
from srdbm_dist.config.revised_presets import find_earlier_values, with_values
from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.inference.loading import REGISTRY_PREFIX, locate_model
from srdbm_dist.models.card import ModelCard
from srdbm_dist.tracking.model_files import copy_model
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.utils.files import atomic_write

_ARCHITECTURE_KEYS = (
    *("method.name", "method.endpoint", "method.clip", "method.uncertainty", "network.kind"),
    *("network.width", "network.blocks", "network.fine_width", "network.fine_blocks"),
    "network.version",
)


@contextmanager
def locate_first_stage(model: str) -> Iterator[Path]:
    """Yield the folder of the model that `train.first_stage` names, which may be temporary."""
    is_uri = model.startswith(REGISTRY_PREFIX)
    with locate_model(model if is_uri else Path(model).expanduser()) as (folder, _):
        yield Path(folder)


def first_stage_card(config: Config) -> ModelCard | None:
    """Read the model card of the model that `train.first_stage` names, or return None if unset."""
    if not config.train.first_stage:
        return None
    with locate_first_stage(config.train.first_stage) as folder:
        return ModelCard.read(folder)


def copy_first_stage(run: RunFolder, config: Config) -> None:
    """Copy the `train.first_stage` model into the run's folder, once.

    The original may change while the run trains: an alias moves, or another checkpoint is best.
    """
    if config.train.first_stage and not run.first_stage.exists():
        with (
            locate_first_stage(config.train.first_stage) as folder,
            atomic_write(run.first_stage) as copy,
        ):
            copy_model(folder, copy)


def with_own_first_stage(run: RunFolder, config: Config) -> Config:
    """Return settings whose `train.first_stage` is the run's own copy, if the run has one."""
    if config.train.first_stage and run.first_stage.exists():
        return config.changed("train", first_stage=str(run.first_stage.absolute()))
    return config


def with_earlier_architecture(run: RunFolder, config: Config) -> Config:
    """Give a new run the earlier network and acquisitions, if its first stage has them."""
    if run.has_config or not (card := first_stage_card(config)) or not card.domain.acquisition:
        return config
    recorded = _architecture_settings(card, acquisition=card.domain.acquisition.model_dump())
    return with_values(config, find_earlier_values(config, recorded))


def _architecture_settings(settings: ModelSettings, **extra_sections: Any) -> dict[str, Any]:
    """Return the settings that both stages must share, by dotted key, with any extra sections."""
    sections = {name: getattr(settings, name).model_dump() for name in ("method", "network")}
    shared = {
        k: v
        for k, v in flatten(sections).items()
        if k in _ARCHITECTURE_KEYS and get_method_spec(settings).reads(k)
    }
    shared["method.name"] = get_method_spec(settings).family_name  # the two stages are relatives
    return shared | flatten(extra_sections)


def check_first_stage(config: Config, store: Store | None) -> None:
    """Raise an error if the `train.first_stage` model does not fit the new run's settings or data.

    The new model's card describes both stages, so both must have learnt the same task from the same
    scans. Nothing is checked if `train.first_stage` is unset.

    Args:
        config: The new run's settings.
        store: The prepared data set, or None to skip the comparison of the training scans.

    Raises:
        UserError: If the method has no later steps, or if the first stage is damaged, is of the
            wrong kind, or has different settings or training data.
    """
    if not (model := config.train.first_stage):
        return
    if not get_method_spec(config).reads("train.first_stage"):
        raise UserError(
            "train.first_stage needs later steps to train. Use -c bridge or -c any-spacing-bridge."
        )
    with locate_first_stage(model) as folder:
        card = ModelCard.read(folder)
    if card.is_custom:
        raise UserError(
            f"train.first_stage={model} has a plugin's network, and the later steps need srdbm's "
            "own. Give a model trained with -c fast or -c any-spacing."
        )
    if get_method_spec(card).reads("method.own_states"):
        raise UserError(
            f"train.first_stage={model} is {get_method_spec(card).label}, whose first step "
            "cannot stand alone. Give a model trained with -c fast or -c any-spacing."
        )
    acquisition = card.domain.acquisition
    first_stage_settings = _architecture_settings(
        card, **({"acquisition": acquisition.model_dump()} if acquisition else {})
    )
    requested_settings = _architecture_settings(
        config, **({"acquisition": config.acquisition.model_dump()} if acquisition else {})
    )
    if changed := describe_differences(first_stage_settings, requested_settings):
        raise UserError(
            f"train.first_stage={model} has other settings:{bullets(changed)}\n"
            "Give this run the same values as the first stage."
        )
    if store and not _was_trained_on(store, card):
        raise UserError(
            f"train.first_stage={model} was trained on other scans, or another degradation, than "
            f"{store.path} holds. Give the store that it was trained on."
        )


def _was_trained_on(store: Store, card: ModelCard) -> bool:
    """Return whether a model was trained on exactly the store's training scans and degradation.

    The degradation is not compared for a model that trains on randomly simulated acquisitions.
    """
    data, domain = store.contents.settings, card.domain
    is_same_task = bool(domain.acquisition) or (data.factor, data.kernel) == (
        domain.factor,
        domain.kernel,
    )
    return is_same_task and {scan.voxel_digest for scan in store.scans("train")} == {
        *card.training_scans
    }
