"""Mamba's selective scan in plain PyTorch, with time and memory linear in the sequence's length.

    h_t = exp(Δ_t·A)·h_(t−1) + Δ_t·B_t·v_t,   out_t = ⟨C_t, h_t⟩

A sequence of length L is cut into about √L chunks, which are scanned in parallel twice. The first
pass starts from a zero state, and finds what each chunk passes on to the next. The second pass
starts from the true states. Only products of decays appear, never their inverses, so nothing can
overflow. The backward pass runs the same recurrence in reverse, and recomputes the states rather
than storing them.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F


def selective_scan(v: Tensor, delta: Tensor, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """Compute Mamba's selective state-space scan over sequences of length L, in plain PyTorch.

    Args:
        v: The input, of shape (batch, heads, channels, L).
        delta: The step sizes Δ, shaped like `v`.
        a: The negative decay rates A, of shape (heads, channels, states). The scan is computed in
            this tensor's dtype.
        b: The input weights B, of shape (batch, heads, states, L).
        c: The output weights C, shaped like `b`.

    Returns:
        The output, shaped like `v`.
    """
    length = v.shape[-1]
    steps = math.isqrt(length)

    def chunked(x: Tensor) -> Tensor:
        """Cut sequences into chunks, as (step, batch, heads, channels or states, chunk).

        The chunk axis is last, so that operations vectorise over it.
        """
        x = F.pad(x.to(a.dtype), (0, -length % steps))
        return x.unflatten(-1, (-1, steps)).movedim(-1, 0).contiguous()

    delta = chunked(delta)
    out = _ChunkedScan.apply(
        (delta * chunked(v)).unsqueeze(4),
        delta.unsqueeze(4),
        a[..., None],
        chunked(b).unsqueeze(3),
        chunked(c).unsqueeze(3),
    )
    return out.movedim(0, -1).flatten(-2)[..., :length]


def _chunk_start_states(increments: Tensor, decays: Tensor) -> Tensor:
    """Return the hidden state at the start of each chunk, with the chunks along the last axis.

    Args:
        increments: Each chunk's final state, if the chunk starts from zero.
        decays: The factor by which each chunk multiplies the state that it starts from.
    """
    increments, decays = F.pad(increments, (1, -1)), F.pad(decays, (1, -1))
    reach = 1
    while reach < increments.shape[-1]:  # a prefix scan, in log2(chunks) steps
        increments = increments + decays * F.pad(increments, (reach, -reach))
        decays = decays * F.pad(decays, (reach, -reach))
        reach *= 2
    return increments


class _ChunkedScan(torch.autograd.Function):
    """An autograd function for the selective scan over chunks, with a hand-written backward pass.

    A state has the shape (batch, heads, channels, states, chunks). `a` broadcasts to that shape.
    The other inputs have a leading axis for the step within a chunk, and each step broadcasts to
    it.
    """

    @staticmethod
    def forward(ctx: Any, drive: Tensor, delta: Tensor, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
        """Return the scan's output, (step, batch, heads, channels, chunks), for `drive` = Δ·v."""

        def advance(state: Tensor, t: int) -> Tensor:
            return state.mul_((delta[t] * a).exp_()).addcmul_(drive[t], b[t])

        state = drive[0] * b[0]
        for t in range(1, len(drive)):
            advance(state, t)
        starts = _chunk_start_states(state, (delta.sum(0) * a).exp_())
        ctx.save_for_backward(drive, delta, a, b, c, starts)
        state = starts.clone()
        return torch.stack([(advance(state, t) * c[t]).sum(3) for t in range(len(drive))])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        """Recompute the states, and return the gradients of `drive`, `delta`, `a`, `b` and `c`."""
        drive, delta, a, b, c, starts = ctx.saved_tensors
        d_out, steps = gradients[0].unsqueeze(4).contiguous(), range(len(drive))
        decays, states = (delta * a).exp_(), [starts]
        for t in steps:
            states.append((states[-1] * decays[t]).addcmul_(drive[t], b[t]))

        d_state = torch.zeros_like(starts)
        for t in reversed(steps):
            d_state.addcmul_(d_out[t], c[t]).mul_(decays[t])
        d_state = _chunk_start_states(d_state.flip(-1), (delta.sum(0) * a).exp_().flip(-1)).flip(-1)

        d_drive, d_delta, d_b, d_c = map(torch.empty_like, (drive, delta, b, c))
        d_a = torch.zeros_like(starts)
        for t in reversed(steps):
            d_state.addcmul_(d_out[t], c[t])
            torch.sum(states.pop() * d_out[t], 2, keepdim=True, out=d_c[t])
            torch.sum(d_state * drive[t], 2, keepdim=True, out=d_b[t])
            torch.sum(d_state * b[t], 3, keepdim=True, out=d_drive[t])
            d_exponent = d_state.mul_(decays[t]) * states[-1]
            torch.sum(d_exponent * a, 3, keepdim=True, out=d_delta[t])
            d_a.addcmul_(d_exponent, delta[t])
        return d_drive, d_delta, d_a.sum_to_size(a.shape), d_b, d_c
