"""Muon (Jordan et al. 2024): step a weight matrix along its orthogonalised momentum.

torch's own needs whole parameters, which ZeRO does not give an optimiser. So Adam steps everything,
and its step is then replaced for these matrices, with its first moment as their momentum.
"""

from collections import defaultdict
from collections.abc import Sequence

import torch
from torch import Tensor

_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_ITERATIONS = 5
_ADAM_STEP_RMS = 0.2  # so that one learning rate serves both


def is_hidden_matrix(name: str, parameter: Tensor) -> bool:
    return parameter.ndim >= 2 and not name.startswith(("stem.", "head.", "refiner.head."))


def muon_directions(momenta: Sequence[Tensor]) -> list[Tensor]:
    """Matrices of one shape go together: a GPU would wait for so many small kernels."""
    by_shape: dict[tuple[int, ...], list[int]] = defaultdict(list)
    for number, momentum in enumerate(momenta):
        by_shape[momentum.shape].append(number)
    directions: dict[int, Tensor] = {}
    for numbers in by_shape.values():
        # The order of columns makes no difference, so they are taken as channels-last has them.
        stack = torch.stack([momenta[number].movedim(1, -1) for number in numbers])
        results = _orthogonalised(stack.flatten(2)).reshape(stack.shape).movedim(-1, 2)
        directions.update(zip(numbers, results.unbind(), strict=True))
    return [directions[number] for number in range(len(momenta))]


def _orthogonalised(matrices: Tensor) -> Tensor:
    is_tall = matrices.shape[1] > matrices.shape[2]
    x = matrices.mT if is_tall else matrices
    x = x / (torch.linalg.vector_norm(x, dim=(1, 2), keepdim=True) + 1e-12)
    a, b, c = _NEWTON_SCHULZ
    for _ in range(_ITERATIONS):
        gram = torch.bmm(x, x.mT)
        x = torch.baddbmm(x, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), x, beta=a)
    x = x * (_ADAM_STEP_RMS * x.shape[2] ** 0.5)
    return x.mT.contiguous() if is_tall else x
