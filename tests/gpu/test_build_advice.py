"""The advice for a GPU that torch cannot use names a build of torch that exists."""

import re

import pytest
import torch

from srdbm_dist.errors import UserError
from srdbm_dist.models.runtime import devices
from tests.support import ROOT


@pytest.mark.parametrize(
    ("installed", "driver", "advised"),
    [
        ("2.14.1+cpu", "550.54", "2.14.1+cu126"),
        ("2.15.0+cpu", "550.54", "2.14.0+cu126"),  # PyTorch 2.15 dropped CUDA 12.6
        ("2.15.0+cpu", "580.65.06", "2.15.0+cu130"),
        ("2.8.0+cpu", "580.65.06", "2.9.0+cu130"),  # PyTorch 2.9 added CUDA 13.0
    ],
)
def test_the_advised_release_has_the_build(monkeypatch, installed, driver, advised):
    monkeypatch.setattr(torch, "__version__", installed)
    monkeypatch.setattr(torch.version, "cuda", None)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(devices, "driver_version", lambda: driver)
    with pytest.raises(UserError, match=re.escape(f"torch=={advised} ")):
        devices.choose_device("cuda")


def test_make_setup_pins_a_release_that_has_a_build_for_old_gpus():
    (minor,) = re.findall(r"^torch==2\.(\d+)", (ROOT / "constraints.txt").read_text(), re.M)
    assert int(minor) <= 14
