"""What can be known to be wrong with a training request before it is queued."""

from importlib.util import find_spec

from srdbm_dist.config.schema import Config, MethodConfig, check_sampling_steps
from srdbm_dist.errors import UserError
from srdbm_dist.metrics.lpips_weights import Backbone
from srdbm_dist.store.cohort import Store
from srdbm_dist.store.model import INTERPOLATION_ORDERS
from srdbm_dist.training.stream.order import BatchLayout

_ADVERSARIAL = ("pix2pix", "cyclegan", "spsr")
_BRIDGE_KEYS = ("nu", "endpoint", "terminal_share", "own_states")


def backbones_for(method: MethodConfig) -> tuple[Backbone, ...]:
    """The cached weights that training needs."""
    needs: dict[Backbone, bool] = {
        "alexnet": method.lpips_weight > 0,
        "vgg16": method.name == "spsr" and not method.vgg19,
    }
    return tuple(backbone for backbone, is_needed in needs.items() if is_needed)


def check_trainable(config: Config, ranks: int, store: Store | None) -> None:
    _check_method(config)
    BatchLayout(config.train.global_batch, 1, ranks)
    check_sampling_steps(config.sample.steps, config.method)
    if config.train.engine != "ddp" and not all(map(find_spec, ("deepspeed", "transformers"))):
        raise UserError(
            f"train.engine={config.train.engine} needs DeepSpeed. Install srdbm with its "
            "`deepspeed` extra, or use train.engine=ddp."
        )
    if config.train.compile and config.train.engine == "zero3":
        raise UserError(
            "train.compile does not work with train.engine=zero3, which gathers weights between "
            "layers. Use zero2, or train.compile=false."
        )
    slab_only = {
        "method.endpoint": config.method.endpoint != "nearest",
        "method.uncertainty=scale": config.method.uncertainty == "scale",
        "train.shifts": config.train.shifts,
        "train.flips": config.train.flips,
    }
    if config.network.kind != "slab" and (used := [key for key, on in slab_only.items() if on]):
        raise UserError(
            f"{', '.join(used)} need network.kind=slab. For a U-Net, start from -c tiny or a "
            "paper preset."
        )
    if config.method.uncertainty == "flips" and not config.sample.flips:
        raise UserError("method.uncertainty=flips needs axes to flip. Set sample.flips=[0,1].")
    if store and not store.scans("train"):
        raise UserError(f"{store.path} has no training scans. Prepare a store with a train split.")


def _check_method(config: Config) -> None:
    method, name = config.method, config.method.name
    if name in INTERPOLATION_ORDERS:
        raise UserError(f"{name} needs no training. Run `srdbm evaluate {name} STORE --out EVAL`.")
    if name in _ADVERSARIAL and config.train.engine != "ddp":
        raise UserError(
            f"{name} trains two networks through each other, and train.engine="
            f"{config.train.engine} can step only one. Use train.engine=ddp."
        )
    owners = {f"method.{key}": "srdbm" for key in _BRIDGE_KEYS}
    owners |= {"network.kind": "srdbm", "method.vgg19": "spsr"}
    usual, given = Config().flat(), config.flat()
    for key, owner in owners.items():
        if name != owner and given[key] != usual[key]:
            raise UserError(f"{key} is a setting of {owner}, not of {name}. Leave it out.")
    if method.vgg19:
        from srdbm_dist.metrics.vgg import VggDistance  # imports torch

        VggDistance(method.vgg19)
