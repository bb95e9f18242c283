"""`train.first_stage`: a trained model as a bridge's first step, which training leaves as it is."""

from pathlib import Path
from typing import Any

from srdbm_dist.config.method_specs import Settings, describe
from srdbm_dist.config.parsing import flatten
from srdbm_dist.config.resume_keys import differences
from srdbm_dist.config.schema import Config
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.models.card import WEIGHTS, ModelCard, find_model_folder
from srdbm_dist.utils.files import file_digest

_SHAPING = (
    *("method.name", "method.endpoint", "method.clip", "method.uncertainty", "network.kind"),
    *("network.width", "network.blocks", "network.fine_width", "network.fine_blocks"),
)


def first_stage_weights(model: str) -> Path:
    return find_model_folder(Path(model).expanduser()) / WEIGHTS


def first_stage_card(config: Config) -> ModelCard | None:
    model = config.train.first_stage
    return ModelCard.read(first_stage_weights(model).parent) if model else None


def _shaping(settings: Settings, **more: Any) -> dict[str, Any]:
    sections = {name: getattr(settings, name).model_dump() for name in ("method", "network")}
    own = {
        k: v for k, v in flatten(sections).items() if k in _SHAPING and describe(settings).reads(k)
    }
    return own | flatten(more)


def check_first_stage(config: Config, store: Store | None) -> None:
    """The new model's card must hold for both stages, so both must have learnt the same task."""
    if not (model := config.train.first_stage):
        return
    if not describe(config).reads("train.first_stage"):
        raise UserError(
            "train.first_stage needs later steps to train. Use -c bridge or -c any-spacing-bridge."
        )
    weights = first_stage_weights(model)
    card = ModelCard.read(weights.parent)
    if file_digest(weights) != card.weights_sha256:
        raise UserError(f"{weights} does not match its checksum. Copy it again.")
    if describe(card).reads("method.own_states"):
        raise UserError(
            f"train.first_stage={model} is {describe(card).label}, whose first step cannot stand "
            "alone. Give a model trained with -c fast or -c any-spacing."
        )
    drawn = card.domain.acquisition
    theirs = _shaping(card, **({"acquisition": drawn.model_dump()} if drawn else {}))
    ours = _shaping(config, **({"acquisition": config.acquisition.model_dump()} if drawn else {}))
    if changed := differences(theirs, ours):
        raise UserError(
            f"train.first_stage={model} has other settings:{bullets(changed)}\nRepeat them."
        )
    if store and not _has_trained(store, card):
        raise UserError(
            f"train.first_stage={model} was trained on other scans, or another degradation, than "
            f"{store.path} holds. Give the store that it was trained on."
        )


def _has_trained(store: Store, card: ModelCard) -> bool:
    data, domain = store.contents.settings, card.domain
    is_same_task = bool(domain.acquisition) or (data.factor, data.kernel) == (
        domain.factor,
        domain.kernel,
    )
    return is_same_task and {scan.voxel_digest for scan in store.scans("train")} == {
        *card.training_scans
    }
