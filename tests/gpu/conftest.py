"""Each check runs in a process of its own: on a pretend GPU, and on a real one if there is any."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from srdbm_dist.jobs.rendezvous import reserved_port
from tests.support import REAL_DATA, ROOT

PRETEND = Path(os.environ.get("SRDBM_PRETEND_CUDA", REAL_DATA.parent / "tools/pretend_cuda.py"))


@pytest.fixture
def port():
    with reserved_port() as number:
        yield number


def runner(pretend, port):
    def call(check, *arguments, ranks=1):
        """Returns what the function of that name in checks.py returns, for each rank if several."""
        if not pretend and torch.cuda.device_count() < ranks:
            pytest.skip(f"needs {ranks} real GPU{'s' * (ranks > 1)}")
        together = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": port}
        together |= {"WORLD_SIZE": ranks, "LOCAL_WORLD_SIZE": ranks, "GLOO_SOCKET_IFNAME": "lo"}
        words = [pretend, check, json.dumps(arguments, default=str)]
        processes = []
        for rank in range(ranks):
            own = together | {"RANK": rank, "LOCAL_RANK": rank} if ranks > 1 else {}
            variables = os.environ | {k: str(v) for k, v in own.items()} | {"PYTHONPATH": str(ROOT)}
            with Path(f"rank-{rank}.log").open("w") as log:
                command = [sys.executable, "-m", "tests.gpu.checks", *words]
                processes.append(subprocess.Popen(command, env=variables, stdout=log, stderr=log))
        try:
            for rank, process in enumerate(processes):
                assert process.wait(600) == 0, Path(f"rank-{rank}.log").read_text()[-5000:]
        finally:
            for process in processes:
                process.kill()
        results = [json.loads(Path(f"result-{rank}.json").read_text()) for rank in range(ranks)]
        return results if ranks > 1 else results[0]

    return call


@pytest.fixture
def pretend_gpu(port):
    if not PRETEND.exists() or torch.version.cuda:
        pytest.skip("needs a CPU build of torch, and SRDBM_PRETEND_CUDA")
    return runner(str(PRETEND), port)


@pytest.fixture(params=["pretend", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request, port):
    if request.param == "pretend":
        return request.getfixturevalue("pretend_gpu")
    return runner("", port)
