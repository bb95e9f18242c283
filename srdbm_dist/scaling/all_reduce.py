"""The smallest job that shows whether ranks on several nodes can work together, and how fast."""

import time

import torch
import torch.distributed as dist

from srdbm_dist.errors import SrdbmError
from srdbm_dist.training.engine.ranks import Ranks

ELEMENTS = 2**24


def link_gbps(ranks: Ranks) -> float:
    """0 for one rank. Raises if the sum is wrong."""
    for _ in range(2):  # the first round also sets the connections up
        values = torch.full((ELEMENTS,), ranks.index + 1.0, device=ranks.device)
        ranks.wait_for_all()
        started = time.perf_counter()
        if ranks.count > 1:
            dist.all_reduce(values)
        ranks.wait_for_all()
        seconds = time.perf_counter() - started
    if not (values == ranks.count * (ranks.count + 1) / 2).all():
        raise SrdbmError(f"The all-reduce gave a wrong sum on rank {ranks.index}.")
    return 8 * values.nbytes * 2 * (ranks.count - 1) / ranks.count / seconds / 1e9
