"""Each check runs in a process of its own: on a pretend GPU, and on a real one if there is any."""

import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.support import REAL_DATA, ROOT

PRETEND = Path(os.environ.get("SRDBM_PRETEND_CUDA", REAL_DATA.parent / "tools/pretend_cuda.py"))


def runner(pretend):
    def call(check, *arguments, ranks=1):
        """Returns what the function of that name in checks.py returns, for each rank if several."""
        if not pretend and torch.cuda.device_count() < ranks:
            pytest.skip(f"needs {ranks} real GPU{'s' * (ranks > 1)}")
        with socket.create_server(("127.0.0.1", 0)) as probe:
            together = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": probe.getsockname()[1]}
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
def pretend_gpu():
    if not PRETEND.exists() or torch.version.cuda:
        pytest.skip("needs a CPU build of torch, and SRDBM_PRETEND_CUDA")
    return runner(str(PRETEND))


@pytest.fixture(params=["pretend", pytest.param("real", marks=pytest.mark.gpu)])
def gpu(request):
    return request.getfixturevalue("pretend_gpu") if request.param == "pretend" else runner("")
