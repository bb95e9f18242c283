"""Proves that the ranks of a job can reach each other, and times the link."""

import socket
import time
from pathlib import Path

import torch
import torch.distributed as dist

from srdbm_dist.config.schema import TrainConfig
from srdbm_dist.errors import SrdbmError
from srdbm_dist.files import write_json
from srdbm_dist.machine import usable_cores
from srdbm_dist.metrics.lpips_weights import have_weights
from srdbm_dist.training.engine.ranks import joined

ELEMENTS = 2**24
PATIENCE_SECONDS = 120


def check_all_reduce(result: Path) -> None:
    with joined(TrainConfig(stall_seconds=PATIENCE_SECONDS)) as ranks:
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
        about = {
            "host": socket.gethostname(),
            "device": str(ranks.device),
            "cores": usable_cores(),
            "has_lpips": have_weights(),
        }
        bits = 8 * values.nbytes * 2 * (ranks.count - 1) / ranks.count
        content = {
            "ranks": ranks.gather(about),
            "backend": dist.get_backend() if ranks.count > 1 else "one process",
            "link_gbps": bits / seconds / 1e9,
        }
        if ranks.is_main:
            write_json(result, content)
