"""Each check runs in its own processes: on the pretend GPU, and on real GPUs if there are any."""

import json
from functools import partial
from pathlib import Path

import pytest
import torch

from srdbm_dist.jobs.rendezvous import reserved_port
from tests.forkserver import Child


def rank_environment(rank, ranks, port):
    """Return the variables that torchrun would set. A single rank needs none."""
    if ranks == 1:
        return {}
    return {
        "RANK": str(rank),
        "LOCAL_RANK": str(rank),
        "WORLD_SIZE": str(ranks),
        "LOCAL_WORLD_SIZE": str(ranks),
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "GLOO_SOCKET_IFNAME": "lo",
    }


def run_check(check, *arguments, is_pretend, ranks=1):
    """Return the result of the function `check` in checks.py, or a list with each rank's."""
    logs = [Path(f"rank-{rank}.log") for rank in range(ranks)]
    with reserved_port() as port:
        processes = [
            Child(
                "tests.gpu.checks:main",
                check,
                arguments,
                is_pretend,
                log=log,
                variables=rank_environment(rank, ranks, port),
                method="forkserver" if is_pretend else "spawn",  # CUDA does not survive a fork
            )
            for rank, log in enumerate(logs)
        ]
        try:
            for process, log in zip(processes, logs, strict=True):
                assert process.wait(600) == 0, log.read_text()[-5000:]
        finally:
            for process in processes:
                process.kill()
    results = [json.loads(Path(f"result-{rank}.json").read_text()) for rank in range(ranks)]
    return results if ranks > 1 else results[0]


def run_on_real_gpus(check, *arguments, ranks=1):
    """Run a check on real GPUs, or skip the test if there are too few."""
    if torch.cuda.device_count() < ranks:
        pytest.skip(f"needs real GPUs: {ranks}")
    return run_check(check, *arguments, is_pretend=False, ranks=ranks)


@pytest.fixture
def pretend_gpu():
    """Runs a check on the pretend GPU."""
    return partial(run_check, is_pretend=True)


@pytest.fixture(params=["pretend", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request):
    """Runs a check on the pretend GPU in one test, and on real GPUs in a second."""
    if request.param == "pretend":
        return request.getfixturevalue("pretend_gpu")
    return run_on_real_gpus
