"""A plugin with a loss and a metric, which both compare the images' gradients.

Add the loss to any method, and score the metric for any model:

    srdbm train STORE --out RUN plugins=[edge_loss.py] method.losses.edges=0.5
    srdbm evaluate RUN STORE --out EVAL plugins=[edge_loss.py] eval.extra_metrics=[edge_match]
"""

import numpy as np
import torch
from torch import Tensor

import srdbm_dist as srdbm


@srdbm.register_loss("edges")
def edges(prediction: Tensor, target: Tensor) -> Tensor:
    """Return each sample's mean absolute error of the differences between adjacent voxels."""
    error = prediction - target
    # The axes after the batch and the channel are spatial: two for slices, and three for patches.
    by_axis = [error.diff(dim=axis).abs().flatten(1).mean(1) for axis in range(2, error.ndim)]
    return torch.stack(by_axis).mean(0)


@srdbm.register_metric("edge_match", higher_is_better=True, label="Edge correlation")
def edge_match(prediction: np.ndarray, target: np.ndarray) -> float | None:
    """Return the correlation between the gradient magnitudes of two slices."""
    predicted, true = (np.hypot(*np.gradient(image)).ravel() for image in (prediction, target))
    if not (predicted.std() and true.std()):
        return None  # a blank slice has no correlation, and is left out of the means
    return float(np.corrcoef(predicted, true)[0, 1])
