"""The plugin files with which the tests of metrics score, train and rank."""

from pathlib import Path

LABEL = "<MAE> $x_{ & 1}$"
NETWORK = """import srdbm_dist as srdbm
from torch import nn

@srdbm.register_network("small")
def small(in_channels, out_channels):
    return nn.Conv3d(in_channels, out_channels, 3, padding=1)
"""


def write_metric(folder, body="return abs(prediction - target).mean()", name="mae", higher=False):
    """Write a plugin with one metric, whose body starts on line 5, and return its path."""
    Path(folder).mkdir(exist_ok=True)
    path = Path(folder).absolute() / "scores.py"
    path.write_text(
        "import numpy as np, srdbm_dist as srdbm\n\n"
        f"@srdbm.register_metric({name!r}, higher_is_better={higher}, label={LABEL!r})\n"
        f"def metric(prediction, target, mask=None):\n    {body}\n"
    )
    return path
