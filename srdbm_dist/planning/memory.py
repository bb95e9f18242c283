"""Estimates of a rank's memory: its weights and optimiser, its activations and its cached scans."""

import math

from srdbm_dist.config.method_specs import get_method_spec
from srdbm_dist.config.schema import Config
from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.imaging.network_inputs import NEIGHBOURS
from srdbm_dist.planning.cohort import PlannedCohort
from srdbm_dist.planning.workload import Workload
from srdbm_dist.training.datasets.hr_patches import uses_shifted_grid
from srdbm_dist.training.datasets.sample_order import BatchLayout
from srdbm_dist.training.engine.micro_batch import HEADROOM, WEIGHT_COPIES

# The copies of the trained weights that each rank holds whole, and that the ranks share. There are
# the weights, their gradients, Adam's two moments and the moving average. ZeRO adds a copy of each
# rank's part of the weights for the optimiser.
_WHOLE_AND_SHARED_COPIES = {"ddp": (5, 0), "zero1": (2, 4), "zero2": (1, 5), "zero3": (0, 6)}
_MUON_COPIES = 2


def samples_at_once(
    work: Workload, train: TrainConfig, ranks: int, budget: float | None, *, is_gpu: bool
) -> int:
    """Return the number of samples in a rank's largest micro-batch.

    `train.micro_batch=auto` is resolved as training does it, within `budget` bytes. Without a
    budget, a rank takes its whole share of the global batch.
    """
    size = train.global_batch
    if train.micro_batch != "auto":
        size = train.micro_batch
    elif budget:
        weights = WEIGHT_COPIES["cuda" if is_gpu else "cpu"] * work.trained_bytes
        room = budget - weights - work.fixed_bytes - work.pretrained_bytes
        largest = max(1, int(room / (HEADROOM * (work.sample_bytes + work.pass_bytes))))
        size = 2 ** (largest.bit_length() - 1)
    accumulation = BatchLayout(train.global_batch, size, ranks).accumulation
    return math.ceil(train.global_batch / (ranks * accumulation))


def step_bytes(work: Workload, train: TrainConfig, ranks: int, samples: int) -> float:
    """Return a rank's memory for its weights, its optimiser and a pass on `samples` at once."""
    whole, shared = _WHOLE_AND_SHARED_COPIES[train.engine]
    copies = whole + shared / ranks + (_MUON_COPIES if train.optimiser == "muon" else 0)
    weights = copies * work.trained_bytes + 2 * work.fixed_bytes + work.pretrained_bytes
    return weights + work.pass_bytes + samples * work.sample_bytes


def checkpoint_bytes(work: Workload) -> float:
    """Return a checkpoint's size: the weights, their moving average and Adam's two moments."""
    return 4 * work.trained_bytes + 2 * work.fixed_bytes


def cache_bytes(cohort: PlannedCohort, config: Config, samples: float, limit: float) -> float:
    """Return the size of a rank's cache of training slices, after it has read some samples.

    Args:
        cohort: The subjects that are trained on.
        config: The settings, which decide how many adjacent slices a sample reads.
        samples: The number of samples that the rank has read.
        limit: The most bytes that the cache may hold.
    """
    scan, factor = cohort.typical_scan("train"), config.data.factor[2]
    if slabs := get_method_spec(config).slabs:
        depth = config.train.crop_depth + 2 * slabs.margin * factor
    else:
        depth = (2 * NEIGHBOURS + 1) * factor if uses_shifted_grid(scan, config) else 0
    slices = cohort.slices("train")
    # Samples fall at random, so the share of the slices that none has read decays exponentially.
    share_read = -math.expm1(-samples * min(depth, len(scan.kept)) / slices)
    return share_read * min(limit, 2 * math.prod(scan.shape[:2]) * slices)
