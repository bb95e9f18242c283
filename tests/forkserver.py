"""Child processes that start at once, forked from a server that has imported torch and MLflow.

A new interpreter spends about five seconds on those imports. Use `run_forked` and `start_forked`
where a test needs separate processes but is not about how they start or shut down. For that, use
`run` and `start` from `tests.support`.
"""

import gc
import multiprocessing
import multiprocessing.forkserver
import os
import pkgutil
import runpy
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
import torch

from srdbm_dist.cli import main
from tests.support import ROOT

# DeepSpeed is left out, because it chooses between CPU and GPU when it is imported.
PRELOADED = [
    "tests.forkserver",
    "torch._dynamo",
    "mlflow",
    "mlflow.store.tracking.sqlalchemy_store",
    "srdbm_dist.training.train",
    "srdbm_dist.evaluation.scoring",
    "srdbm_dist.evaluation.comparison.compare",
]


class Child:
    """Calls `function`, given as "module:name", in a child process. It is used like a `Popen`.

    The child has the test's working folder and environment, with `variables` added, and appends
    all that it prints to `log`. With `method="spawn"` it is a new interpreter.
    """

    def __init__(self, function, *arguments, log, variables=None, method="forkserver"):
        if method == "forkserver":
            _ensure_server()
        log.touch()
        environment = os.environ | (variables or {})
        self.process = multiprocessing.get_context(method).Process(
            target=_call, args=(function, arguments, environment, log)
        )
        self.process.start()
        self.pid = self.process.pid

    def send_signal(self, number):
        os.kill(self.pid, number)

    def terminate(self):
        self.process.terminate()

    def kill(self):
        self.process.kill()

    def wait(self, timeout=400):
        """Return the exit code. A child that outlasts `timeout` seconds is killed."""
        self.process.join(timeout)
        if self.process.exitcode is None:
            self.kill()
            pytest.fail(f"process {self.pid} did not end within {timeout} seconds")
        return self.process.exitcode


def start_forked(*arguments, log):
    """Start `srdbm` in a forked process. The ranks that it launches are forked too."""
    return Child("tests.forkserver:_run_command", *map(str, arguments), log=log)


def run_forked(*arguments, code=0):
    """Run `srdbm` in a forked process, check its exit code, and return all that it printed."""
    return _run_to_the_end("tests.forkserver:_run_command", arguments, code)


def run_script_forked(script, *arguments, code=0):
    """Run a script, given by its path in the repository, as `run_forked` runs `srdbm`."""
    return _run_to_the_end("tests.forkserver:_run_script", (ROOT / script, *arguments), code)


def _run_to_the_end(function, arguments, code):
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "log")
        exit_code = Child(function, *map(str, arguments), log=log).wait()
        output = log.read_text()
    assert exit_code == code, output
    return output


def _ensure_server():
    multiprocessing.set_forkserver_preload(PRELOADED)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)  # the server ignores sys.path
        multiprocessing.forkserver.ensure_running()


def _call(function, arguments, environment, log):
    gc.freeze()  # searching the inherited objects for garbage would also copy all their pages
    os.environ.clear()
    os.environ.update(environment)
    with log.open("a") as file:
        for stream in (sys.stdout, sys.stderr):
            os.dup2(file.fileno(), stream.fileno())
    multiprocessing.set_start_method(None, force=True)  # data loaders use the platform's default
    _reseed()
    pkgutil.resolve_name(function)(*arguments)


def _reseed():
    """Give this process random states of its own. Shared ones would hide unseeded code."""
    np.random.seed()
    torch.default_generator.seed()


def _fork_instead_of_spawning():
    fork = multiprocessing.get_context("fork")
    multiprocessing.get_context = lambda method=None: fork
    os.register_at_fork(after_in_child=_reseed)


def _run_command(*arguments):
    _fork_instead_of_spawning()
    main(list(arguments))


def _run_script(*arguments):
    _fork_instead_of_spawning()
    sys.argv = list(arguments)
    runpy.run_path(arguments[0], run_name="__main__")
