"""When the operating system refuses something, the advice fits the cause."""

import errno
import os
import socket
from pathlib import Path

import pytest
import torch

from srdbm_dist import load_config
from srdbm_dist.errors import SrdbmError, UserError
from srdbm_dist.training.engine.distributed import init_process_group
from srdbm_dist.training.loop.checkpoints import write_checkpoint
from srdbm_dist.training.loop.schedule import TrainingCounters
from tests.support import MICRO


def raising(number):
    def fail(*_):
        raise OSError(number, os.strerror(number))

    return fail


def checkpoint_error(folder):
    with pytest.raises(SrdbmError, match=r"Cannot write .*step-000000001\.safetensors") as caught:
        write_checkpoint(folder, {"weights": torch.ones(1)}, TrainingCounters(step=1), 2)
    return str(caught.value)


@pytest.mark.parametrize("obstacle", ["run/checkpoints", "run"])
def test_a_file_in_place_of_the_checkpoint_folder_is_named(obstacle):
    Path(obstacle).parent.mkdir(exist_ok=True)
    Path(obstacle).touch()
    message = checkpoint_error(Path("run/checkpoints"))
    assert f"Move the file {obstacle} away" in message and "space" not in message


@pytest.mark.parametrize(
    ("cause", "cure"),
    [
        ("ENOSPC", "Free some space"),
        ("EDQUOT", "Free some space"),
        ("EACCES", "Get permission to write to checkpoints"),
        ("EPERM", "Get permission to write to checkpoints"),
        ("EROFS", "Make the file system writable"),
        ("EFBIG", "ulimit -f"),
        ("EIO", "Check the file system that holds checkpoints"),
    ],
)
def test_a_checkpoint_that_cannot_be_written_names_the_cure(monkeypatch, cause, cure):
    number = getattr(errno, cause)
    monkeypatch.setattr(Path, "write_bytes", raising(number))
    message = checkpoint_error(Path("checkpoints"))
    assert os.strerror(number) in message and cure in message
    assert ("space" in message) == (cause in ("ENOSPC", "EDQUOT"))


@pytest.mark.parametrize(
    ("cause", "cure"),
    [
        ("EADDRINUSE", "another `port`"),
        ("EACCES", "another `port`"),
        ("EADDRNOTAVAIL", "loopback interface"),
        ("EMFILE", "limits and network"),
    ],
)
def test_another_port_is_advised_only_if_the_port_is_at_fault(monkeypatch, cause, cure):
    variables = {"RANK": "0", "WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "29500"}
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(socket, "create_server", raising(getattr(errno, cause)))
    with (
        pytest.raises(UserError, match=cure) as caught,
        init_process_group(load_config(MICRO).train),
    ):
        pass
    assert ("MASTER_PORT" in str(caught.value)) == (cause in ("EADDRINUSE", "EACCES"))
