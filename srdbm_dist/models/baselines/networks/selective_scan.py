"""Mamba's selective scan in plain PyTorch, with time and memory linear in the sequence's length.

    h_t = exp(Δ_t·A)·h_(t−1) + Δ_t·B_t·v_t,   out_t = ⟨C_t, h_t⟩

The sequence is cut into about √L chunks that advance side by side: once from a zero state, which
tells what each chunk hands to the next, and once more from the true starting states. Only products
of decays appear, never their inverses, so nothing can overflow. The backward pass is the same
recurrence run the other way, and recomputes the states rather than keeping them.
"""

import math
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional as F


def selective_scan(v: Tensor, delta: Tensor, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
    """`v` and `delta` are (batch, heads, channels, L), `b` and `c` are (batch, heads, states, L),
    and `a` is (heads, channels, states). Computes in `a`'s precision."""
    length = v.shape[-1]
    steps = math.isqrt(length)

    def chunked(x: Tensor) -> Tensor:
        """(step, batch, heads, channels or states, chunk): chunks last, to vectorise over them."""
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


def _handed_on(gains: Tensor, decays: Tensor) -> Tensor:
    """The state before each chunk, from what each chunk alone adds and how much it forgets."""
    gains, decays = F.pad(gains, (1, -1)), F.pad(decays, (1, -1))
    reach = 1
    while reach < gains.shape[-1]:  # doubling, in place of one step a chunk
        gains = gains + decays * F.pad(gains, (reach, -reach))
        decays = decays * F.pad(decays, (reach, -reach))
        reach *= 2
    return gains


class _ChunkedScan(torch.autograd.Function):
    """A state is (batch, heads, channels, states, chunks), and every input broadcasts to it."""

    @staticmethod
    def forward(ctx: Any, drive: Tensor, delta: Tensor, a: Tensor, b: Tensor, c: Tensor) -> Tensor:
        def advance(state: Tensor, t: int) -> Tensor:
            return state.mul_((delta[t] * a).exp_()).addcmul_(drive[t], b[t])

        state = drive[0] * b[0]
        for t in range(1, len(drive)):
            advance(state, t)
        starts = _handed_on(state, (delta.sum(0) * a).exp_())
        ctx.save_for_backward(drive, delta, a, b, c, starts)
        state = starts.clone()
        return torch.stack([(advance(state, t) * c[t]).sum(3) for t in range(len(drive))])

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, ...]:
        drive, delta, a, b, c, starts = ctx.saved_tensors
        d_out, steps = gradients[0].unsqueeze(4).contiguous(), range(len(drive))
        decays, states = (delta * a).exp_(), [starts]
        for t in steps:
            states.append((states[-1] * decays[t]).addcmul_(drive[t], b[t]))

        d_state = torch.zeros_like(starts)
        for t in reversed(steps):
            d_state.addcmul_(d_out[t], c[t]).mul_(decays[t])
        d_state = _handed_on(d_state.flip(-1), (delta.sum(0) * a).exp_().flip(-1)).flip(-1)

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
