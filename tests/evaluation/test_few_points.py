"""A few points' gradients and steps, compiled, against plain autograd and eager mode."""

import pytest
import torch
from torch import nn
from torch.distributions import Normal
from torch.nn.functional import softplus

import torchtemper as tt
from torchtemper.evaluation.row_gradient import RowGradient


def built(executor):
    by_shapes = [shapes for backend in executor.backends for shapes in backend.functions.values()]
    return [fn for shapes in by_shapes for fn in shapes.values()]


@pytest.mark.parametrize("classes", [False, True], ids=["blocks", "shared rows"])
@pytest.mark.parametrize("compile", [False, "auto"])
def test_the_gradient_on_some_rows_is_autograds(classes, compile):
    """GCC once miscompiled this very network."""
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(8, 16), nn.ReLU(), nn.Linear(16, 16), nn.ReLU(), nn.Linear(16, 2))
    x, y = torch.randn(200, 8), torch.randn(200)
    if classes:
        target = tt.ModulePosterior(net, (x, y > 0), tt.CategoricalLikelihood())
    else:
        target = tt.ModulePosterior(
            net, (x, y), lambda out: Normal(out[..., 0], softplus(out[..., 1]) + 1e-6)
        )
    z, rows = 0.2 * torch.randn(3, target.dim), target.take(torch.arange(30, 180))
    executor = tt.GeometricPath().bind(target, compile).executor
    with torch.no_grad():
        value, gradient = RowGradient(target, executor, z, 10**6).on(rows, 1.5, 0.25)(z)

    terms = target.terms(z.requires_grad_(), *rows)
    wanted = 0.25 * terms.log_prior + 1.5 * terms.log_likelihood
    torch.testing.assert_close(value, wanted.detach(), rtol=1e-5, atol=1e-3)
    torch.testing.assert_close(
        gradient, torch.autograd.grad(wanted.sum(), z)[0], rtol=1e-4, atol=1e-3
    )
    assert [fn is not None for fn in built(executor)] == [True] * bool(compile)


def test_a_long_run_compiles_its_gradient_and_both_parts_of_a_step():
    x = torch.linspace(-1, 1, 100)[:, None]
    target = tt.ModulePosterior(nn.Linear(1, 1), (x, 2 * x), tt.GaussianLikelihood(1.0))
    sampler = tt.LangevinEnsemble(target, steps=2048)
    result = sampler(2048, seed=0)
    assert [fn is not None for fn in built(sampler._bound[0].executor)] == [True] * 3
    # The inputs sum to zero, so the bias is N(0, 1 / 101), whatever the weight is.
    variance, error = result.expectation(lambda p: 101 * p["bias"] ** 2)
    assert abs(variance - 1) < 4 * error + 0.1
