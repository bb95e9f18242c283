"""What can be known to be wrong with a training request without loading torch."""

from importlib.util import find_spec

from srdbm_dist.config.schema import Config, check_sampling_steps
from srdbm_dist.errors import UserError
from srdbm_dist.store.cohort import Store
from srdbm_dist.training.order import BatchLayout


def check_trainable(config: Config, ranks: int, store: Store | None) -> None:
    BatchLayout(config.train.global_batch, config.train.micro_batch, ranks)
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
        "train.foreground_crops": config.train.foreground_crops,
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
