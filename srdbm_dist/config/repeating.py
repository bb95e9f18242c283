"""The settings that a model keeps, so that its training can be repeated on another machine."""

from collections.abc import Mapping
from typing import Any

from srdbm_dist.config.loading import USE_DEFAULT, ConfigLayer
from srdbm_dist.config.parsing import flatten_known_settings
from srdbm_dist.config.plugins.plugins import Plugins
from srdbm_dist.config.plugins.selection import find_plugins, names_in, selections
from srdbm_dist.config.resume_keys import PLACEMENT_KEYS, RUN_SECTIONS
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import RUN_LENGTH_KEYS
from srdbm_dist.errors import UserError

# Of the keys that may change on resuming, these work on any machine. Several of them decide how the
# weights are rounded, so a model keeps them.
_PORTABLE_PLACEMENT_KEYS = {
    *("train.micro_batch", "train.activation_checkpointing", "train.deterministic"),
    *("train.log_every", "train.checkpoint_every", "train.keep_checkpoints"),
    *("train.max_bad_steps", "train.predict_in_tiles"),
}
# A path means nothing on another machine, and can hold a subject's id.
_PATH_KEYS = {"train.first_stage", "method.vgg19"}
_KEYS_LEFT_OUT = (PLACEMENT_KEYS - _PORTABLE_PLACEMENT_KEYS) | _PATH_KEYS
# These count as given even at their defaults. A store with other data settings is then refused.
_ALWAYS_STATED = ("data.", "method.name", *(f"train.{key}" for key in RUN_LENGTH_KEYS))


def portable_settings(config: Config) -> dict[str, Any]:
    """Return a run's training settings by dotted key, without paths or the machine's settings."""
    return {
        key: value
        for key, value in config.flat().items()
        if key.partition(".")[0] in RUN_SECTIONS and key not in _KEYS_LEFT_OUT
    }


def model_layer(
    label: str, settings: Mapping[str, Any], plugins: Plugins | None = None
) -> ConfigLayer:
    """Turn the settings that a model has kept into a layer that acts like a preset.

    Args:
        label: The model's name in messages.
        settings: What `portable_settings` returned for the model's run.
        plugins: The model's copy of its plugins, if it has any.

    Raises:
        UserError: If a key is unknown, as when a later version of srdbm trained the model.
    """
    defaults = Config().flat()
    stated = {
        key: value
        if key.startswith(_ALWAYS_STATED) or value != defaults.get(key, USE_DEFAULT)
        else USE_DEFAULT
        for key, value in flatten_known_settings(Config, settings, label).items()
        if key != "plugins"  # files that a card lists here would run without consent
    }
    return ConfigLayer(label, stated | ({"plugins": plugins} if plugins else {}), is_preset=True)


def check_inherited_plugins(config: Config, *, will_train: bool = True) -> Config:
    """Refuse settings that would run a model's plugins without the user's consent.

    Args:
        config: Settings that may have taken their plugins from `-c MODEL` or `--init MODEL`.
        will_train: Whether the settings are for training. Other work can leave the code unused.

    Returns:
        The settings. Plugins that may not run are left out if no setting names anything in them.

    Raises:
        UserError: If training needs code that may not run, or that is damaged.
    """
    if not config.plugins.refusal:
        return config
    settings, record = config.flat(), config.plugins.record
    if not any(each.name in names_in(record, each.kind) for each in selections(settings)):
        return config.model_copy(update={"plugins": find_plugins(settings | {"plugins": None})})
    if will_train:
        raise UserError(config.plugins.refusal)
    return config
