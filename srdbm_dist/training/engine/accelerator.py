"""Set-up of Hugging Face Accelerate for training with DDP or DeepSpeed ZeRO."""

import logging
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from accelerate import Accelerator, DeepSpeedPlugin, DistributedType
from accelerate.state import AcceleratorState
from accelerate.utils import (
    DistributedDataParallelKwargs,
    InitProcessGroupKwargs,
    patch_environment,
)

from srdbm_dist.config.sections import TrainConfig
from srdbm_dist.errors import SrdbmError
from srdbm_dist.training.datasets.sample_order import BatchLayout
from srdbm_dist.training.engine.distributed import Ranks

# DeepSpeed's default allocates 2 GB, and is too large for communication to overlap computing.
_BUCKET_ELEMENTS = 2**23


@contextmanager
def create_accelerator(
    config: TrainConfig, ranks: Ranks, layout: BatchLayout, *, has_user_code: bool = False
) -> Iterator[Accelerator]:
    """Create an `Accelerator` for the engine that `train.engine` names, as a context manager.

    The context also applies `train.deterministic`. With `has_user_code`, an operation that has no
    deterministic GPU kernel gives a warning instead of an error. On exit, the environment variables
    and Accelerate's global state are reset, so that the process can train again.

    Raises:
        SrdbmError: If Accelerate started a different engine or number of ranks than requested.
    """
    is_zero = config.engine != "ddp"
    variables = {
        "ACCELERATE_USE_DEEPSPEED": str(is_zero).lower(),
        "ACCELERATE_TORCH_DEVICE": str(ranks.device),
        "DS_ACCELERATOR": ranks.device.type,
        "RANK": ranks.index,
        "WORLD_SIZE": ranks.count,
        "LOCAL_RANK": ranks.local_index if is_zero or ranks.count > 1 else -1,
        "OMP_NUM_THREADS": torch.get_num_threads(),
        "CUBLAS_WORKSPACE_CONFIG": os.environ.get("CUBLAS_WORKSPACE_CONFIG", ":4096:8"),
    }
    linear = torch.nn.functional.linear
    determinism = _deterministic_algorithms(config.deterministic, warn_only=has_user_code)
    with patch_environment(**variables), determinism:
        try:
            accelerator = Accelerator(
                mixed_precision="no",  # each network applies autocast itself
                gradient_accumulation_steps=layout.accumulation,
                **(_zero_options(config, ranks, layout) if is_zero else _ddp_options(ranks)),
            )
            is_deepspeed = accelerator.distributed_type == DistributedType.DEEPSPEED
            if is_deepspeed != is_zero or accelerator.num_processes != ranks.count:
                raise SrdbmError(
                    f"Asked for {config.engine} on {ranks.count} ranks, but Accelerate started "
                    f"{accelerator.distributed_type.value} on {accelerator.num_processes}. "
                    "Unset any ACCELERATE_* variables."
                )
            yield accelerator
        finally:
            AcceleratorState._reset_state(reset_partial_state=True)  # the state is a singleton
            # ZeRO-3 leaves its replacement for `linear` behind, which rounds differently.
            torch.nn.functional.linear = linear


@contextmanager
def _deterministic_algorithms(enabled: bool, *, warn_only: bool) -> Iterator[None]:
    """Switch between torch's deterministic algorithms and cuDNN's autotuning, within a context."""
    previous = torch.are_deterministic_algorithms_enabled(), torch.backends.cudnn.benchmark
    torch.use_deterministic_algorithms(enabled, warn_only=warn_only)
    torch.utils.deterministic.fill_uninitialized_memory = False  # type: ignore[attr-defined]
    torch.backends.cudnn.benchmark = not enabled
    try:
        yield
    finally:
        torch.use_deterministic_algorithms(previous[0])
        torch.backends.cudnn.benchmark = previous[1]


def _ddp_options(ranks: Ranks) -> dict[str, Any]:
    """Return the keyword arguments of `Accelerator` for DDP."""
    # This warning is raised for 1×1 kernels, whose strides differ only along axes of length 1.
    warnings.filterwarnings("ignore", "Grad strides do not match bucket view strides")
    return {
        "cpu": ranks.device.type == "cpu",
        "kwargs_handlers": [DistributedDataParallelKwargs(gradient_as_bucket_view=True)],
    }


def _zero_options(config: TrainConfig, ranks: Ranks, layout: BatchLayout) -> dict[str, Any]:
    """Return the keyword arguments of `Accelerator` for DeepSpeed ZeRO, and set DeepSpeed up.

    The arguments must not include `cpu=True`, or Accelerate silently falls back to DDP.
    """
    import deepspeed

    logging.getLogger("DeepSpeed").setLevel(logging.ERROR)
    # On a CPU, DeepSpeed would compile an operator that only inference uses. A kill during the
    # compilation leaves a lock on which every later start hangs.
    deepspeed.ops.__compatible_ops__["deepspeed_shm_comm"] = False
    deepspeed.utils.groups._WORLD_GROUP = None  # cached from an earlier run in this process
    for name in ("all_gather_into_tensor", "reduce_scatter_tensor"):  # DeepSpeed calls these
        warnings.filterwarnings("ignore", f".*{name}. is deprecated", FutureWarning)
    is_cuda = ranks.device.type == "cuda"
    settings = {
        "train_micro_batch_size_per_gpu": layout.micro_batch,
        "gradient_accumulation_steps": layout.accumulation,
        "gradient_clipping": 0.0,  # the default is 1, but GradientGuard clips for all engines
        "zero_optimization": {
            "stage": int(config.engine.removeprefix("zero")),
            # Muon rewrites the partitions after the step, so a persistent copy of a whole
            # parameter would go stale.
            "stage3_param_persistence_threshold": 0 if config.optimiser == "muon" else 100_000,
            "overlap_comm": is_cuda,
            "reduce_bucket_size": _BUCKET_ELEMENTS,
            "allgather_bucket_size": _BUCKET_ELEMENTS,
        },
    }
    return {
        "deepspeed_plugin": DeepSpeedPlugin(hf_ds_config=settings, zero3_init_flag=False),
        "kwargs_handlers": [InitProcessGroupKwargs(backend="nccl" if is_cuda else "gloo")],
    }
