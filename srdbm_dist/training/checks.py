"""Checks and warnings for a training request, which can be made before a job is queued.

A store is a prepared data set, and a run is the folder of one training.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path

from srdbm_dist.config import Config, load_config, preset_names
from srdbm_dist.config.method_specs import METHOD_SPECS, family_members, get_method_spec
from srdbm_dist.config.method_specs.main_models import CONTEXT_BRIDGE, CUSTOM_REGRESSION
from srdbm_dist.config.plugins.registry import IN_PROGRAM
from srdbm_dist.config.resume_keys import (
    RUN_SECTIONS,
    refuse_differences,
    settings_that_affect_results,
)
from srdbm_dist.config.schema import effective_sampling
from srdbm_dist.config.sections import EXTENDABLE_KEYS
from srdbm_dist.config.unused_keys import unused_training_key_warnings
from srdbm_dist.data.store.contents import Store
from srdbm_dist.errors import UserError, bullets
from srdbm_dist.metrics.definitions import METRICS
from srdbm_dist.metrics.plugin_metrics import find_plugin_metric
from srdbm_dist.tracking.run_folder import RunFolder
from srdbm_dist.training.fine_tuning import ParentModel, check_same_parent
from srdbm_dist.training.first_stage import check_first_stage
from srdbm_dist.training.training_data import check_run_scans, left_out_warnings
from srdbm_dist.utils.files import file_lock

# Each of these keys asks for a particular model. Setting one for a different method is therefore
# an error, whereas other unused settings give only a warning.
_FAMILY_SPECIFIC_KEYS = (
    *("network.kind", "method.nu", "method.endpoint", "method.terminal_share"),
    *("method.own_states", "method.vgg19", "network.step_width"),
)
_SLAB_KEYS = ("method.endpoint", "network.step_width")
_SPLIT_CURE = (
    "To have some, prepare a store whose data.split has a validation share, or hold out a tenth "
    "of the training subjects with fold=0 folds=10."
)


def check_trainable(
    config: Config, ranks: int, store: Store | None, parent: ParentModel | None = None
) -> None:
    """Raise an error if training cannot run with the given settings, ranks and data.

    Args:
        config: The settings, including the store's data settings.
        ranks: The total number of training processes.
        store: The prepared data set, or None if it has not been prepared yet.
        parent: The model to fine-tune, if any.

    Raises:
        UserError: If the request cannot be trained. The message names the setting to change.
    """
    if parent:
        parent.check(config)
    _check_method(config)
    check_first_stage(config, store)
    _check_validation(config, store)
    train = config.train
    if ranks > train.global_batch:
        raise UserError(
            f"{ranks} ranks cannot share train.global_batch={train.global_batch}. "
            f"Raise it, or use fewer ranks.{larger_preset_advice(config)}"
        )
    if train.engine != "ddp" and not all(map(find_spec, ("deepspeed", "transformers"))):
        raise UserError(
            f"train.engine={train.engine} needs DeepSpeed. Install srdbm with its "
            "`deepspeed` extra, or use train.engine=ddp."
        )
    if train.compile and train.engine == "zero3":
        raise UserError(
            "train.compile does not work with train.engine=zero3, which gathers weights between "
            "layers. Use zero2, or train.compile=false."
        )
    if store and not store.scans("train"):
        raise UserError(f"{store.path} has no training scans. Prepare a store with a train split.")


def training_warnings(config: Config, store: Store | None, parent: ParentModel | None) -> list[str]:
    """Return warnings about settings without effect, missing validation subjects and data leakage.

    Leakage here means that the model to fine-tune was trained on the store's validation or test
    scans.
    """
    return [
        *unused_training_key_warnings(config),
        *([no_validation_warning(store.path)] if store and not store.scans("val") else ()),
        *(parent.warnings(store) if parent and store else ()),
        *(left_out_warnings(store) if store else ()),
    ]


def no_validation_warning(store: Path) -> str:
    """Return the warning for a run on a store without validation subjects."""
    return (
        f"{store} has no validation subjects, so the run has no validation scores, no best "
        f"checkpoint and no calibrated uncertainty. {_SPLIT_CURE}"
    )


def _check_validation(config: Config, store: Store | None) -> None:
    """Raise an error if a setting depends on validation scores that the run will not have."""
    train = config.train
    if train.best_metric not in METRICS:
        metric = find_plugin_metric(train.best_metric, "train.best_metric", config.plugins)
        if train.check_plugins:
            metric.try_out()
    if (key := _key_that_needs_validation(config)) and not train.validation_slices:
        raise UserError(f"{key} needs validation scores. Set train.validation_slices above 0.")
    if store and not store.scans("val"):
        check_without_validation_subjects(config, store.path)


def check_without_validation_subjects(config: Config, store: Path) -> None:
    """Raise an error if a run cannot train on a store that has no validation subjects."""
    if key := _key_that_needs_validation(config):
        raise UserError(f"{key} needs validation subjects, and {store} has none. {_SPLIT_CURE}")


def _key_that_needs_validation(config: Config) -> str | None:
    """Return a setting that makes a run's result depend on its validation scores, if it has one."""
    if config.train.patience:
        return "train.patience"
    return "train.final_model=best" if config.train.final_model == "best" else None


def _check_method(config: Config) -> None:
    """Raise an error if the method cannot be trained, or if a setting does not suit the method."""
    method, name = get_method_spec(config), config.method.name
    if method.spline_orders:
        raise UserError(f"{name} needs no training. Run `srdbm evaluate {name} STORE --out EVAL`.")
    if method.is_adversarial and config.train.engine != "ddp":
        raise UserError(
            f"{name} trains two networks through each other, and train.engine="
            f"{config.train.engine} can step only one. Use train.engine=ddp."
        )
    _check_named_network(config)
    defaults = Config().flat()
    changed = [key for key, value in config.flat().items() if value != defaults.get(key)]
    for key in _FAMILY_SPECIFIC_KEYS:
        owners = sorted(spec.name for spec in METHOD_SPECS if spec.reads(key))
        if key in changed and not any(spec.reads(key) for spec in (method, *family_members(name))):
            raise UserError(
                f"{key} is a setting of {', '.join(owners)}, not of {name}. Leave it out."
            )
    if config.data.slice_spacing and not method.draws_acquisitions:
        raise UserError(
            f"{method.label} trains on a whole data.factor, not on data.slice_spacing. Use "
            "-c any-spacing, or a store prepared with a factor."
        )
    unsupported = [key for key in _SLAB_KEYS if key in changed and not method.reads(key)]
    if config.method.uncertainty == "scale" and not method.predicts_scale:
        unsupported.append("method.uncertainty=scale")
    if unsupported:
        raise UserError(
            f"{', '.join(unsupported)} need network.kind=slab, and {method.label} cannot use them. "
            "For a U-Net, start from -c tiny or a paper preset."
        )
    effective_sampling(config, config.sample)
    if config.method.uncertainty == "flips" and not config.sample.flips:
        raise UserError("method.uncertainty=flips needs axes to flip. Set sample.flips=[0,1].")
    if config.method.vgg19:
        from srdbm_dist.metrics.vgg_loss import VggDistance  # imports torch

        VggDistance(config.method.vgg19)


def _check_named_network(config: Config) -> None:
    """Raise an error if a method lacks the plugin's network that it needs, or cannot take one."""
    method, network = get_method_spec(config), config.network.name
    if network and not method.reads("network.name"):
        raise UserError(
            f"network.name={network} cannot replace the network of {method.label}. For a 3D "
            "network, use -c custom. For a 2D network in the bridge, use -c srdbm-small."
        )
    if not network and method is CUSTOM_REGRESSION:
        names = [*config.plugins.record.networks, *IN_PROGRAM.networks]
        example = f"network.name={names[0]}" if names else "plugins=[mine.py] network.name=mine"
        raise UserError(f"method.name=custom trains a plugin's network. Name it, as in {example}.")
    if method.predicts_in_windows and not config.train.crop:
        raise UserError(f"{method.label} predicts in windows of the size of train.crop. Set it.")


def larger_preset_advice(config: Config) -> str:
    """Return a sentence that recommends the method's GPU-sized preset, to append to a message.

    The sentence starts with a space. It is empty if the method has no such preset with a larger
    global batch than `config` has.
    """
    for name in preset_names():
        is_for_gpus = name.endswith("-large") or name == CONTEXT_BRIDGE.recipes["published"]
        if is_for_gpus and get_method_spec(large := load_config(name)) is get_method_spec(config):
            is_larger = large.train.global_batch > config.train.global_batch
            return f" -c {name} is this recipe, sized for GPUs." if is_larger else ""
    return ""


def small_batch_warnings(config: Config, gpus: int) -> list[str]:
    """Return a warning if the global batch is so small that a GPU gets only one sample per step.

    The list is empty otherwise, and also if the method has no preset with a larger batch.
    """
    batch = config.train.global_batch
    if gpus <= batch < 2 * gpus and (advice := larger_preset_advice(config)):
        return [
            f"train.global_batch={batch} leaves a GPU one sample a step, and mostly idle.{advice}"
        ]
    return []


@contextmanager
def lock_run(
    run: RunFolder, config: Config, store: Store | None, parent: ParentModel | None
) -> Iterator[None]:
    """Hold a run folder's lock, having checked under it that the run can start or continue.

    Raises:
        UserError: If another job is training in the folder, or if `check_run_folder` refuses it.
    """
    refusal = f"Another job is training in {run.path}. Wait for it, or end it with `srdbm cancel`."
    with file_lock(run.lock, refusal):
        check_run_folder(run, config, store, parent)
        yield


def check_run_folder(
    run: RunFolder, config: Config, store: Store | None, parent: ParentModel | None
) -> None:
    """Raise `UserError` if a run was started with other weights, settings or training scans."""
    check_same_parent(run, parent)  # first, as another parent also brings other settings
    check_resumable(run, config)
    if store:
        check_run_scans(run, store)


def check_resumable(run: RunFolder, config: Config) -> None:
    """Raise an error if a run folder was started with different settings.

    Settings that do not affect the result, such as the engine, may differ. A folder in which
    training would overwrite unrelated files is refused too.

    Raises:
        UserError: If training cannot start or continue in the folder.
    """
    run.check_folder()
    if not (run.path / "config.yaml").exists():
        return
    saved, requested = (
        settings_that_affect_results(settings, *RUN_SECTIONS) for settings in (run.config(), config)
    )
    method = get_method_spec(config)
    requested = {key: value for key, value in requested.items() if method.reads(key)}
    changed = {key for key, value in requested.items() if saved.get(key) != value}
    can_extend = changed <= {f"train.{key}" for key in EXTENDABLE_KEYS}
    advice = "To change where the run ends, use `srdbm train --extend`." if can_extend else ""
    refuse_differences(run.path, saved, requested, advice)
    _check_same_feature_network(run, config)
    _check_same_code(run, config)


def _check_same_code(run: RunFolder, config: Config) -> None:
    """Refuse to continue a run with changed plugin code, unless the user asks for that."""
    saved, given = run.config().plugins, config.plugins
    if saved.record.digest == given.record.digest:
        return
    before, now = saved.record.files, given.record.files
    changes = [
        f"{given.sources.origins[name]} {'has changed' if name in before else 'is new'}"
        if name in now
        else f"{name} is no longer among the plugins"
        for name in sorted(before.keys() | now.keys())
        if before.get(name) != now.get(name)
    ]
    if run.is_complete:
        raise UserError(
            f"{run.path} was trained with other plugin code:{bullets(changes)}\nTo train the new "
            "code, choose another --out."
        )
    if not config.train.allow_code_change:
        raise UserError(
            f"{run.path} was started with other plugin code:{bullets(changes)}\nTo continue with "
            f"the run's own copy of the code, give -c {run.path / 'config.yaml'} in place of your "
            "settings. To continue with the changed code, add train.allow_code_change=true. To "
            "start again, choose another --out."
        )


def _check_same_feature_network(run: RunFolder, config: Config) -> None:
    """Refuse to continue a run if the file that `method.vgg19` names now holds other weights."""
    recorded = run.read_metadata().get("tags", {}).get("feature_network")
    if not recorded or run.is_complete:
        return
    with suppress(OSError):  # `check_trainable` explains a file that cannot be read
        current = get_method_spec(config).feature_network(config)
        refuse_differences(run.path, {"method.vgg19": recorded}, {"method.vgg19": current})
