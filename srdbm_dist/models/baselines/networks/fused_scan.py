"""Choosing between the fused CUDA selective scan of `mamba_ssm` and the plain PyTorch one.

The fused kernel is used only if it is installed and reproduces the plain scan's results.
"""

from collections.abc import Callable
from functools import cache, partial
from importlib.util import find_spec

import torch
from torch import Tensor

from srdbm_dist.errors import describe
from srdbm_dist.models.baselines.networks.selective_scan import selective_scan
from srdbm_dist.utils.console import log

Scan = Callable[[Tensor, Tensor, Tensor, Tensor, Tensor], Tensor]

_TOLERANCE = 1e-3


@cache
def choose_scan_kernel(device: torch.device) -> Scan:
    """Return the fastest working implementation of Mamba's selective scan for a device.

    That is the kernel of `mamba_ssm` on a GPU where it passes a numerical check, and otherwise the
    plain `selective_scan`. The choice is made once per device.
    """
    if device.type != "cuda":
        return selective_scan
    if not find_spec("mamba_ssm"):
        log.info("Without mamba_ssm, the selective scan takes thousands of small kernels.")
        return selective_scan
    try:
        from mamba_ssm.ops.selective_scan_interface import selective_scan_fn

        fused = partial(_call_mamba_kernel, selective_scan_fn)
        _check_against_plain_scan(fused, device)
    except Exception as error:  # a build for another version of torch can fail in many ways
        log.warning("mamba_ssm is not used, and the scan is slow: %s", describe(error))
        return selective_scan
    log.info(
        "Using mamba_ssm. Its gradients are reproducible only up to rounding error, "
        "even with train.deterministic."
    )
    return fused


def _call_mamba_kernel(
    kernel: Callable[..., Tensor], v: Tensor, delta: Tensor, a: Tensor, b: Tensor, c: Tensor
) -> Tensor:
    """Call the kernel of `mamba_ssm` with the arguments and result shape of `selective_scan`.

    `mamba_ssm` calls the heads "groups", and expects the channels of all heads along one axis.
    """
    v, delta, b, c = (tensor.to(a.dtype).contiguous() for tensor in (v, delta, b, c))
    with torch.autocast("cuda", enabled=False):
        return kernel(v.flatten(1, 2), delta.flatten(1, 2), a.flatten(0, 1), b, c).view(v.shape)


@torch.inference_mode(False)
@torch.enable_grad()
def _check_against_plain_scan(fused: Scan, device: torch.device) -> None:
    """Raise `ValueError` unless a fused scan matches the plain one in results and gradients.

    The check can run inside a checkpointed block, so it hides its saved tensors from activation
    checkpointing.
    """
    generator = torch.Generator().manual_seed(0)
    shapes = [(2, 3, 4, 70), (2, 3, 4, 70), (3, 4, 5), (2, 3, 5, 70), (2, 3, 5, 70)]
    v, delta, a, b, c = (torch.rand(shape, generator=generator) for shape in shapes)
    inputs = [tensor.to(device).requires_grad_() for tensor in (v - 0.5, delta, -a, b - 0.5, c)]
    plain_saving = torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach(), lambda x: x)
    with plain_saving, torch.autograd.set_multithreading_enabled(False):
        outputs = [scan(*inputs) for scan in (selective_scan, fused)]
        results = [(out, *torch.autograd.grad(out.square().sum(), inputs)) for out in outputs]
    for expected, actual in zip(*results, strict=True):
        if (
            not (expected.detach() - actual.detach()).norm()
            <= _TOLERANCE * expected.detach().norm()
        ):
            raise ValueError("its results differ from the plain scan's")
