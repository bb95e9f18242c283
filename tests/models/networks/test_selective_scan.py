"""Mamba's selective scan, against its step-by-step recurrence."""

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from srdbm_dist.models.baselines.networks.mamba import scan_orders
from srdbm_dist.models.baselines.networks.selective_scan import selective_scan


def step_by_step(v, delta, a, b, c):
    state, outputs = torch.zeros(len(v), *a.shape, dtype=v.dtype), []
    for t in range(v.shape[-1]):
        step = delta[..., t, None]
        state = (step * a).exp() * state + step * v[..., t, None] * b[:, :, None, :, t]
        outputs.append((state * c[:, :, None, :, t]).sum(-1))
    return torch.stack(outputs, dim=-1)


def inputs(length, step_size=1.0, seed=0):
    torch.manual_seed(seed)
    v, delta = torch.randn(2, 2, 2, 3, length, dtype=torch.float64)
    b, c = torch.randn(2, 2, 2, 4, length, dtype=torch.float64)
    a = -torch.rand(2, 3, 4, dtype=torch.float64) * 16
    return [x.clone().requires_grad_() for x in (v, step_size * delta.abs(), a, b, c)]


@given(st.integers(1, 70), st.sampled_from([1e-4, 0.02, 1, 300]), st.integers(0, 99))
def test_values_and_gradients_equal_the_recurrence(length, step_size, seed):
    given_ = inputs(length, step_size, seed)
    ours, theirs = selective_scan(*given_), step_by_step(*given_)
    torch.testing.assert_close(ours, theirs)
    direction = torch.randn_like(ours)
    torch.testing.assert_close(*(torch.autograd.grad(y, given_, direction) for y in (ours, theirs)))


def test_float32_keeps_a_memory_over_thousands_of_steps():
    given_ = [x.detach() for x in inputs(3000, step_size=1e-4)]
    with torch.autocast("cpu", torch.bfloat16):
        ours = selective_scan(*(x.float() for x in given_))
    torch.testing.assert_close(ours.double(), step_by_step(*given_), atol=1e-6, rtol=1e-4)


class Tally(TorchDispatchMode):
    """Counts the elements that operations write, which no clock is needed for."""

    written = largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and not func.is_view:
            self.written += result.numel()
            self.largest = max(self.largest, result.numel())
        return result


def test_work_and_memory_are_linear_in_the_length():
    tallies = []
    for length in (256, 4096):
        given_ = inputs(length)
        with Tally() as tally:
            selective_scan(*given_).sum().backward()
        tallies.append(tally)
    short, long = tallies
    assert 8 * short.written < long.written <= 16 * short.written
    assert long.largest <= 16 * short.largest


@pytest.mark.parametrize(
    ("count", "walks"), [(8, ["013245", "215043", "012345", "031425"]), (4, ["012345", "031425"])]
)
def test_scan_orders_on_a_two_by_three_grid(count, walks):
    there, back = scan_orders(2, 3, count, torch.device("cpu"))
    found = ["".join(map(str, order)) for order in there.tolist()]
    assert found == [way for walk in walks for way in (walk, walk[::-1])]
    assert (there.gather(1, back) == torch.arange(6)).all()
