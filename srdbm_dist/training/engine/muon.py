"""The Muon optimiser's update (Jordan et al. 2024): a weight matrix's orthogonalised momentum.

torch's Muon needs whole parameters, which ZeRO does not give to an optimiser. So Adam steps all
parameters, and Adam's step is then replaced by Muon's for the hidden weight matrices. Adam's first
moment serves as the momentum.
"""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

from srdbm_dist.config.sections import TrainConfig

_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_ITERATIONS = 5
_ADAM_STEP_RMS = 0.2  # Muon's steps get this RMS too, so one learning rate serves both optimisers


def uses_muon(name: str, parameter: Tensor, config: TrainConfig) -> bool:
    """Return whether Muon should update a parameter, which must be a matrix or a kernel.

    Biases are left to Adam, and so are the network's input (`stem`) and output (`head`) layers
    unless `train.muon_layers` is `all`.
    """
    is_hidden = not name.startswith(("stem.", "head.", "refiner.head."))
    is_chosen = config.optimiser == "muon" and (is_hidden or config.muon_layers == "all")
    return is_chosen and parameter.ndim >= 2


def muon_directions(momenta: Sequence[Tensor]) -> list[Tensor]:
    """Return Muon's update direction for each momentum tensor, by orthogonalising the momentum.

    Tensors of the same shape are processed as one batch, because launching many small kernels would
    leave a GPU waiting.

    Args:
        momenta: One tensor per weight, of shape (output channels, input channels, ...). Each is
            treated as a matrix with one row per output channel.

    Returns:
        The directions, with the same shapes and in the same order.
    """
    by_shape: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for number, momentum in enumerate(momenta):
        by_shape[momentum.shape].append(number)
    directions: dict[int, Tensor] = {}
    for numbers in by_shape.values():
        # The order of the columns makes no difference, so use the channels-last memory order.
        stack = torch.stack([momenta[number].movedim(1, -1) for number in numbers])
        results = _orthogonalise(stack.flatten(2)).reshape(stack.shape).movedim(-1, 2)
        directions.update(zip(numbers, results.unbind(), strict=True))
    return [directions[number] for number in range(len(momenta))]


def _orthogonalise(matrices: Tensor) -> Tensor:
    """Approximately orthogonalise a batch of matrices by Newton-Schulz iteration.

    The input has shape (batch, rows, columns). The result is scaled to the typical RMS of an Adam
    step.
    """
    is_tall = matrices.shape[1] > matrices.shape[2]
    x = matrices.mT if is_tall else matrices
    x = x / (torch.linalg.vector_norm(x, dim=(1, 2), keepdim=True) + 1e-12)
    a, b, c = _NEWTON_SCHULZ
    for _ in range(_ITERATIONS):
        gram = torch.bmm(x, x.mT)
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    x = x * (_ADAM_STEP_RMS * x.shape[2] ** 0.5)
    return x.mT.contiguous() if is_tall else x
