"""The selective scan as one kernel, where `mamba_ssm` is installed and agrees with ours."""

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
def scan_for(device: torch.device) -> Scan:
    if device.type != "cuda":
        return selective_scan
    if not find_spec("mamba_ssm"):
        log.info("Without mamba_ssm, the selective scan takes thousands of small kernels.")
        return selective_scan
    try:
        from mamba_ssm.ops.selective_scan_interface import selective_scan_fn

        fused = partial(_through, selective_scan_fn)
        _check(fused, device)
    except Exception as error:  # a build for another torch fails in many ways
        log.warning("mamba_ssm is not used, and the scan is slow: %s", describe(error))
        return selective_scan
    log.info(
        "Using mamba_ssm. Its gradients repeat to rounding only, even with train.deterministic."
    )
    return fused


def _through(
    kernel: Callable[..., Tensor], v: Tensor, delta: Tensor, a: Tensor, b: Tensor, c: Tensor
) -> Tensor:
    """It calls heads groups, and takes their channels along one axis."""
    v, delta, b, c = (each.to(a.dtype).contiguous() for each in (v, delta, b, c))
    with torch.autocast("cuda", enabled=False):
        return kernel(v.flatten(1, 2), delta.flatten(1, 2), a.flatten(0, 1), b, c).view(v.shape)


@torch.inference_mode(False)
@torch.enable_grad()
def _check(fused: Scan, device: torch.device) -> None:
    """Compares results and gradients, unseen by any activation checkpoint around it."""
    generator = torch.Generator().manual_seed(0)
    shapes = [(2, 3, 4, 70), (2, 3, 4, 70), (3, 4, 5), (2, 3, 5, 70), (2, 3, 5, 70)]
    v, delta, a, b, c = (torch.rand(shape, generator=generator) for shape in shapes)
    inputs = [each.to(device).requires_grad_() for each in (v - 0.5, delta, -a, b - 0.5, c)]
    unseen = torch.autograd.graph.saved_tensors_hooks(lambda x: x.detach(), lambda x: x)
    with unseen, torch.autograd.set_multithreading_enabled(False):
        outputs = [scan(*inputs) for scan in (selective_scan, fused)]
        results = [(out, *torch.autograd.grad(out.square().sum(), inputs)) for out in outputs]
    for ours, theirs in zip(*results, strict=True):
        if not (ours.detach() - theirs.detach()).norm() <= _TOLERANCE * ours.detach().norm():
            raise ValueError("its results differ from the plain scan's")
