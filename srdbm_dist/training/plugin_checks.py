"""The checks of a run's plugins that are made before its job starts, or is queued.

Settings without plugins pass these checks without importing torch.
"""

from contextlib import suppress
from pathlib import Path

from safetensors import safe_open

from srdbm_dist.config.plugins.importing import PluginError
from srdbm_dist.config.plugins.selection import selections
from srdbm_dist.config.schema import Config
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.jobs.slurm.task import restart_count
from srdbm_dist.tracking.checkpoint_files import DAMAGE_ERRORS, list_checkpoints
from srdbm_dist.tracking.run_folder import RunFolder

# The settings besides `method` and `network` on which the outcome of a trial step depends.
_TRIAL_KEYS = (
    *("data.factor", "data.kernel", "sample.tile", "train.crop", "train.crop_depth"),
    *("train.predict_in_tiles", "train.compile", "train.activation_checkpointing"),
    *("train.precision", "train.engine"),
)
_SHOWN_WEIGHTS = 5
# The warnings of each trial step that has passed, so that a sweep's trials can share one.
_passed: dict[str, list[str]] = {}


def check_plugins(config: Config, run: RunFolder | None = None) -> list[str]:
    """Try the user's code that a config trains with, and return warnings about that code.

    Args:
        config: The settings, including the store's data settings.
        run: The run to continue, if any. Changed code must still fit its checkpoint.

    Raises:
        UserError: If the code cannot train. The message gives the user's file and line.
    """
    plugins = config.plugins
    if not plugins:
        return []
    if run and (run.path / "config.yaml").exists():
        _check_changed_code_fits(config, run)
    warnings = [*_unused_plugin_warnings(config), *_in_program_warnings(config)]
    if not config.train.check_plugins:
        return warnings
    from srdbm_dist.training.plugin_trial.step import try_plugins  # imports torch

    settings = config.flat()
    key = repr((plugins.record, config.method, config.network, *map(settings.get, _TRIAL_KEYS)))
    if key not in _passed or plugins.record.in_program:  # no hash covers a program's own code
        try:
            _passed[key] = try_plugins(config)
        except PluginError as error:
            raise PluginError(
                f"{error}\nThis happened in a trial step on the CPU, with synthetic images. "
                "train.check_plugins=false skips that step."
            ) from error
    return [*warnings, *_passed[key]]


def with_code_of_requeued_job(config: Config, run: RunFolder) -> Config:
    """Give a user's own batch script the run's copy of the plugins, if Slurm has requeued it.

    Such a script repeats its command, and so would read the plugins' files again.
    """
    if config.plugins and restart_count() and (run.path / "config.yaml").exists():
        return config.model_copy(update={"plugins": run.config().plugins})
    return config


def _unused_plugin_warnings(config: Config) -> list[str]:
    """Return a warning if plugins are listed, and no setting names anything that they register."""
    if selections(config.flat()):
        return []
    record = config.plugins.record
    choices = [
        *(f"network.name={name}" for name in record.networks),
        *(f"method.name={name}" for name in record.methods),
        *(f"method.losses.{name}=1" for name in record.losses),
        *(f"eval.extra_metrics=[{name}]" for name in record.metrics),
    ]
    cure = f"Add {' or '.join(choices)}." if choices else "They register nothing."
    return [f"plugins lists {', '.join(config.plugins)}, but no setting uses them. {cure}"]


def _in_program_warnings(config: Config) -> list[str]:
    """Return a warning if the trained model will lack the code of its network."""
    return [
        f"The {entry} was registered inside this program, so the model will not carry its code, "
        "and will load only where it is registered. To share the model, move the code to a file, "
        "and list that file in `plugins`."
        for entry in config.plugins.record.in_program
        if entry.startswith("network ")
    ]


def _check_changed_code_fits(config: Config, run: RunFolder) -> None:
    """Refuse changed plugin code whose networks cannot take the weights of the run's checkpoint."""
    checkpoints = list(list_checkpoints(run.checkpoints).values())
    if not checkpoints or run.config().plugins.record.digest == config.plugins.record.digest:
        return
    from srdbm_dist.models.factory import build_method  # imports torch
    from srdbm_dist.training.engine.trainer import build_seeded_networks

    wanted = {
        f"{part}/{name}": tuple(value.shape)
        for part, network in build_seeded_networks(build_method(config), config).items()
        for name, value in network.state_dict().items()
    }
    saved = _weight_shapes(checkpoints[-1]) or wanted
    if differences := [
        f"{name}: {saved.get(name, 'absent')} in the checkpoint, {wanted.get(name, 'absent')} now"
        for name in sorted(saved.keys() | wanted.keys())
        if saved.get(name) != wanted.get(name)
    ]:
        raise UserError(
            f"The changed plugin builds a network that does not fit {checkpoints[-1]}:"
            f"{bullets(differences[:_SHOWN_WEIGHTS])}\nKeep the layers as they were, or choose "
            "another --out."
        )


def _weight_shapes(checkpoint: Path) -> dict[str, tuple[int, ...]] | None:
    """Return the shape of each weight in a checkpoint, or None if the file cannot be read."""
    # The job itself deals with a damaged checkpoint.
    with suppress(OSError, *DAMAGE_ERRORS), safe_open(checkpoint, "numpy") as file:
        return {
            key.replace("/weights/", "/", 1): tuple(file.get_slice(key).get_shape())
            for key in file.keys()  # noqa: SIM118
            if "/weights/" in key
        }
    return None
