"""Measuring a device's free memory and a computation's peak memory, and surviving running out."""

import os
import re
from collections.abc import Callable
from itertools import accumulate
from typing import TypeVar

import torch

from srdbm_dist.utils.system import free_host_memory

T = TypeVar("T")

# cuBLAS, cuDNN and the CPU's allocator raise a plain RuntimeError.
_OUT_OF_MEMORY = re.compile("out of memory|ALLOC(ATION)?_FAILED|can't allocate memory")


def free_memory(device: torch.device, local_processes: int = 1) -> int:
    """Return the number of bytes that this process can still allocate on a device.

    Args:
        device: A GPU, which the process has to itself, or the CPU. On a GPU, memory that torch has
            cached but is not using counts as free.
        local_processes: The number of processes on this node, which share host memory equally.
    """
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    return free_host_memory() // local_processes


def measure_peak_memory(work: Callable[[], object], device: torch.device) -> int:
    """Run a function and return the peak memory that it allocates on a device, in bytes.

    The figure includes temporary buffers inside kernels, and excludes earlier allocations.
    """
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
        before = torch.cuda.memory_allocated(device)
        work()
        return torch.cuda.max_memory_allocated(device) - before
    os.environ.setdefault("KINETO_LOG_LEVEL", "6")  # silences the profiler's start-up messages
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        work()
    assert profile.kineto_results is not None
    changes = [event for event in profile.kineto_results.events() if event.name() == "[memory]"]
    changes.sort(key=lambda event: event.start_ns())
    return max(accumulate(event.nbytes() for event in changes), default=0)


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether an exception means that GPU or host memory ran out."""
    message_matches = isinstance(error, RuntimeError) and _OUT_OF_MEMORY.search(str(error))
    return bool(message_matches) or isinstance(error, MemoryError | torch.OutOfMemoryError)


def call_if_memory_allows(work: Callable[[], T]) -> T | None:
    """Call a function and return its result, or return None if it runs out of memory.

    The traceback of an out-of-memory error keeps the failed attempt's tensors alive. The error is
    gone by the time this function returns, so the caller can retry with that memory free.
    """
    try:
        return work()
    except Exception as error:
        if not is_out_of_memory(error):
            raise
    return None
