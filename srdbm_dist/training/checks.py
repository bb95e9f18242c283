"""What can be known to be wrong with a training request before it is queued."""

from importlib.util import find_spec

from srdbm_dist.catalogue import DESCRIPTIONS, describe
from srdbm_dist.config.idle import idle_in_training
from srdbm_dist.config.schema import Config, sampling_as_run
from srdbm_dist.errors import UserError
from srdbm_dist.store.cohort import Store
from srdbm_dist.training.advice import larger_preset
from srdbm_dist.training.first_stage import check_first_stage
from srdbm_dist.training.parent import Parent

# Each of these asks for a particular model, so giving it to another is more than idle.
_CHOOSING_KEYS = (
    *("network.kind", "method.nu", "method.endpoint", "method.terminal_share"),
    *("method.own_states", "method.vgg19", "network.step_width"),
)
_SLAB_KEYS = ("method.endpoint", "network.step_width")


def check_trainable(
    config: Config, ranks: int, store: Store | None, parent: Parent | None = None
) -> None:
    if parent:
        parent.check(config)
    _check_method(config)
    check_first_stage(config, store)
    train = config.train
    if ranks > train.global_batch:
        raise UserError(
            f"{ranks} ranks cannot share train.global_batch={train.global_batch}. "
            f"Raise it, or use fewer ranks.{larger_preset(config)}"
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


def training_warnings(config: Config, store: Store | None, parent: Parent | None) -> list[str]:
    return [*idle_in_training(config), *(parent.warnings(store) if parent and store else ())]


def _check_method(config: Config) -> None:
    method, name = describe(config), config.method.name
    if method.spline_orders:
        raise UserError(f"{name} needs no training. Run `srdbm evaluate {name} STORE --out EVAL`.")
    if method.is_adversarial and config.train.engine != "ddp":
        raise UserError(
            f"{name} trains two networks through each other, and train.engine="
            f"{config.train.engine} can step only one. Use train.engine=ddp."
        )
    usual = Config().flat()
    changed = [key for key, value in config.flat().items() if value != usual[key]]
    for key in _CHOOSING_KEYS:
        owners = sorted({each.name for each in DESCRIPTIONS if each.reads(key)})
        if key in changed and name not in owners:
            raise UserError(
                f"{key} is a setting of {', '.join(owners)}, not of {name}. Leave it out."
            )
    if config.data.slice_spacing and not method.draws_acquisitions:
        raise UserError(
            f"{method.label} trains on a whole data.factor, not on data.slice_spacing. Use "
            "-c any-spacing, or a store prepared with a factor."
        )
    beyond = [key for key in _SLAB_KEYS if key in changed and not method.reads(key)]
    if config.method.uncertainty == "scale" and not method.predicts_scale:
        beyond.append("method.uncertainty=scale")
    if beyond:
        raise UserError(
            f"{', '.join(beyond)} need network.kind=slab, and {method.label} cannot use them. "
            "For a U-Net, start from -c tiny or a paper preset."
        )
    sampling_as_run(config, config.sample)
    if config.method.uncertainty == "flips" and not config.sample.flips:
        raise UserError("method.uncertainty=flips needs axes to flip. Set sample.flips=[0,1].")
    if config.method.vgg19:
        from srdbm_dist.metrics.vgg import VggDistance  # imports torch

        VggDistance(config.method.vgg19)
