"""Small plugin files for tests, and settings that train them in a fraction of a second."""

import textwrap
from pathlib import Path

from srdbm_dist import load_config

HEADER = """\
import numpy as np
import torch
from torch import nn
import srdbm_dist as srdbm
from srdbm_dist.plugins import *
"""
CONVOLUTIONS = """
@srdbm.register_network("net")
def build(in_channels, out_channels, width: int = 3):
    return nn.Sequential(
        nn.Conv3d(in_channels, width, 3, padding=1), nn.Tanh(), nn.Conv3d(width, out_channels, 1)
    )
"""
TIMED_CONVOLUTION = """
class Net(nn.Conv2d):
    def forward(self, x, t):
        return super().forward(x) * (1 + t.view(-1, 1, 1, 1) / 100)

@srdbm.register_network("net")
def build(in_channels, out_channels):
    return Net(in_channels, out_channels, 3, padding=1)
"""
SMALL = (
    *("train.steps=6", "train.global_batch=4", "train.crop=16", "train.warmup_steps=2"),
    *("train.log_every=1", "train.validation_slices=0", "train.workers=0", "data.trim_slices=2"),
    *("train.precision=fp32", "sample.precision=fp32", "tracking.enabled=false"),
)
CUSTOM = (*SMALL, "train.crop_depth=12", "network.name=net")


def write_plugin(code, path="mine.py"):
    """Write a plugin file that starts with the usual imports, and return its path."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(HEADER + textwrap.dedent(code))
    return path


def marked_line(path="mine.py"):
    """Return the file and the line of the comment `# here`, as an error message gives them."""
    lines = Path(path).read_text().splitlines()
    (number,) = (n for n, line in enumerate(lines, 1) if line.endswith("# here"))
    return f"{Path(path).absolute()}, line {number}:"


def custom_config(*settings, plugin="mine.py"):
    """Return the settings that train the network `net` of a plugin with the preset `custom`."""
    return load_config("custom", [*CUSTOM, f"plugins=[{plugin}]", *settings])
