"""Muon (Jordan et al. 2024): step a weight matrix along its orthogonalised momentum.

torch's own needs whole parameters, which ZeRO does not give an optimiser. So Adam steps everything,
and its step is then replaced for these matrices, with its first moment as their momentum.
"""

from torch import Tensor

_NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)
_ITERATIONS = 5
_ADAM_STEP_RMS = 0.2  # so that one learning rate serves both


def is_hidden_matrix(name: str, parameter: Tensor) -> bool:
    return parameter.ndim >= 2 and not name.startswith(("stem.", "head.", "refiner.head."))


def muon_direction(momentum: Tensor) -> Tensor:
    matrix = momentum.flatten(1)
    is_tall = matrix.shape[0] > matrix.shape[1]
    x = matrix.T if is_tall else matrix
    x = x / (x.norm() + 1e-12)
    a, b, c = _NEWTON_SCHULZ
    for _ in range(_ITERATIONS):
        gram = x @ x.T
        x = a * x + (b * gram + c * gram @ gram) @ x
    x = x * (_ADAM_STEP_RMS * x.shape[1] ** 0.5)
    return (x.T if is_tall else x).reshape(momentum.shape)
