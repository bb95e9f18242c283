"""A plugin that trains MONAI's SegResNet as a 3D super-resolution network, and adds a metric.

Install MONAI, and then train and evaluate:

    srdbm train STORE --out RUN -c custom plugins=[monai_network.py] network.name=segresnet
    srdbm evaluate RUN STORE --out EVAL --trust-code eval.extra_metrics=[mae]
"""

import numpy as np
from monai.networks.nets import SegResNet
from torch import nn

import srdbm_dist as srdbm


# The network halves its input twice, so each side must divide by 4.
@srdbm.register_network("segresnet", multiple_of=4)
def build(in_channels: int, out_channels: int, width: int = 8) -> nn.Module:
    """Build a small residual U-Net. `width` is the setting network.options.width."""
    network = SegResNet(
        init_filters=width,
        in_channels=in_channels,
        out_channels=out_channels,
        norm=("group", {"num_groups": 2}),
        blocks_down=(1, 1, 2),
        blocks_up=(1, 1),
    )
    # With a residual of zero, training starts from the tricubic interpolation.
    for parameter in network.conv_final[-1].parameters():
        nn.init.zeros_(parameter)
    return network


@srdbm.register_metric("mae", higher_is_better=False, label="Mean absolute error")
def mae(prediction: np.ndarray, target: np.ndarray) -> float:
    """Return the mean absolute error of one slice."""
    return float(np.abs(prediction - target).mean())
