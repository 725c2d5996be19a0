"""Python loops over time steps, in the ways that users write them, as SIMD code."""

import math

import pytest
import torch

from torchtemper.compilation import tracing
from torchtemper.compilation.simd.kernel import SimdKernel
from torchtemper.compilation.simd.source import Role


def forward_algorithm(z, y):
    moves = z.view(-1, 2, 2).log_softmax(2)
    belief, *later = (-((z[:, :2] - y[:, None, None]) ** 2)).unbind()
    for emission in later:
        belief = emission + (belief[..., None] + moves).logsumexp(1)
    return belief.logsumexp(1)


def by_index(z, y):
    """It takes some columns twice, one from the end, and leaves one out."""
    errors, state, total = y - z[:, :1], 0.0, 0.0
    for t in range(2, len(y)):
        state = errors[:, t] - z[:, 1].tanh() * state + 0.1 * errors[:, t - 1]
        total = total - state * state
    return total + errors[:, -3] * errors.sum(1)


def in_place(z, y):
    states, state = z.new_zeros(len(z), len(y)), z[:, 0]
    for t in range(len(y)):
        states[:, t] = state = y[t] - z[:, 1].sigmoid() * state
    return states.square().sum(1)


def over_windows(z, y):
    errors = y - z[:, :1]
    return sum((errors[:, t - 3 : t] * z[:, 1:]).sum(1) ** 2 for t in range(3, len(y)))


def with_numbers_that_change(z, y):
    angle, speed = z[:, 0], z[:, 1]
    for t, force in enumerate(map(math.sin, range(len(y)))):
        speed = speed - 0.1 * angle.sin() + 0.01 * force * math.cos(t)
        angle = angle + 0.1 * speed
    return angle


LOOPS = [forward_algorithm, by_index, in_place, over_windows, with_numbers_that_change]


def compiled(loop, steps, dtype=torch.float64):
    """The kernel, its value and gradient at some points, and eager mode's."""
    generator = torch.Generator().manual_seed(0)
    y, z = (torch.randn(shape, generator=generator, dtype=dtype) for shape in (steps, (37, 4)))

    def with_gradient(z):
        value = loop(z := z.detach().requires_grad_(), y)
        return value.detach(), torch.autograd.grad(value.sum(), z)[0]

    traced = tracing.trace(with_gradient, [z[:1].clone()], batch=False)
    roles = [Role.SHARED] * len(traced.constants) + [Role.OWN]
    kernel = SimdKernel(traced.graph, [*traced.constants, z[:1].clone()], roles)
    return kernel, kernel(len(z), 1, [*traced.constants, z]), list(with_gradient(z))


@pytest.mark.parametrize("loop", LOOPS)
def test_a_loop_has_the_value_and_gradient_of_eager_mode(loop):
    _, got, want = compiled(loop, 80)
    torch.testing.assert_close(got, want, rtol=1e-10, atol=1e-10)


@pytest.mark.parametrize("loop", [forward_algorithm, by_index])
def test_three_times_the_steps_take_no_more_code_and_no_square_of_memory(loop):
    (short, *_), (long, got, want) = (compiled(loop, steps, torch.float32) for steps in (150, 450))
    torch.testing.assert_close(got, want, rtol=1e-3, atol=1e-2)
    assert long.source.count("\n") < 1.5 * short.source.count("\n")
    assert long._vectors < 3.1 * short._vectors
