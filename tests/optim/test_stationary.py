"""At a given temperature the optimizer samples what it should. Rows of a weight are chains."""

import math

import pytest
import torch

import torchtemper as tt
from torchtemper.optim import tuning

CHAINS = 4000  # means are then known to 0.016 sds, and sds to 1.1%


def last_draws(start, gradient, steps=1000, lr=0.05, **options):
    weight = start.expand(CHAINS, -1).clone().requires_grad_()
    options = {"temperature": 1, "seed": 0, **options}
    optimizer = tt.optim.Langevin([weight], lr, steps=steps, **options)
    for _ in range(steps):
        weight.grad = gradient(weight.detach()).view_as(weight).to(weight.dtype)
        optimizer.step()
    return weight.detach().cpu().double()


def worst_error(draws, mean, sd):
    """Of the means and sds, in units of the true sd."""
    return float(torch.cat([(draws.mean(0) - mean) / sd, draws.std(0) / sd - 1]).abs().max())


def regression_error(device, batch=None, dtype=torch.float32, temperature=1, rows=64):
    """Correlated predictors, a noise of 1/2, and a prior N(1/2, 1/16) that matters."""
    x = torch.randn(rows, 3) + 0.7 * torch.randn(rows, 1)
    y = x @ torch.tensor([1.0, -2.0, 0.5]) + torch.randn(rows) / 2
    covariance = torch.linalg.inv(4 * x.T @ x + 16 * torch.eye(3))
    mean, sd = covariance @ (4 * x.T @ y + 8), (temperature * covariance.diag()).sqrt()
    x, y = x.to(device), y.to(device)

    def gradient(weight):
        """Each 20 chains share a minibatch."""
        if batch is None:
            return 4 * (weight.float() @ (x.T @ x) - y @ x) / rows
        picks = torch.randint(rows, (CHAINS // 20, batch), device=device)
        return 4 * (weight.view(-1, 20, 3) @ x[picks].mT - y[picks][:, None]) @ x[picks] / batch

    options = {"prior_scale": 0.25, "prior_mean": 0.5, "temperature": temperature}
    start = torch.zeros(3, dtype=dtype, device=device)
    return worst_error(last_draws(start, gradient, n_rows=rows, **options), mean, sd)


@pytest.mark.parametrize(
    "options", [{}, {"batch": 8}, {"temperature": 0.25}, {"dtype": torch.bfloat16}], ids=str
)
def test_a_linear_gaussian_posterior_is_right_to_a_tenth_of_an_sd(device, options):
    assert regression_error(device, **options) < 0.1


def test_without_the_bound_on_the_step_minibatches_overheat_it(monkeypatch):
    monkeypatch.setattr(tuning, "_EXCESS_HEAT", math.inf)
    assert regression_error("cpu", batch=8) > 0.1


def test_a_skewed_posterior_is_right():
    """The log of a Poisson rate under a flat prior, after 3 events in 10 rows: a log-gamma."""
    draws = last_draws(torch.zeros(1), lambda w: w.exp() - 0.3, n_rows=10, prior_scale=math.inf)
    three = torch.tensor(3.0)
    mean, sd = three.digamma() - math.log(10), three.polygamma(1).sqrt()
    assert worst_error(draws, mean, sd) < 0.1
    skew = ((draws - draws.mean()) / draws.std()).pow(3).mean()
    assert abs(skew - three.polygamma(2) / sd**3) < 4 * math.sqrt(15 / CHAINS)


def test_weights_that_the_data_ignore_follow_their_groups_priors():
    wide, narrow, centred = (torch.full((CHAINS, 1), 3.0, requires_grad=True) for _ in range(3))
    groups = [
        {"params": [wide]},
        {"params": [narrow], "prior_scale": 1e-3},
        {"params": [centred], "prior_scale": 0.1, "prior_mean": "initial"},
    ]
    optimizer = tt.optim.Langevin(groups, 0.05, n_rows=100, steps=1000, temperature=1, seed=0)
    for weight in (wide, narrow, centred):
        weight.grad = torch.zeros_like(weight)
    for _ in range(1000):
        optimizer.step()
    for weight, mean, sd in [(wide, 0, 1), (narrow, 0, 1e-3), (centred, 3, 0.1)]:
        assert worst_error(weight.detach(), mean, sd) < 0.1


def test_parameters_that_take_turns_have_the_same_temperature():
    heads = [torch.zeros(CHAINS, 1, requires_grad=True) for _ in range(2)]
    optimizer = tt.optim.Langevin(heads, 0.1, n_rows=100, steps=1000, temperature=1, seed=0)
    for step in range(1000):
        optimizer.zero_grad()
        heads[step % 2].grad = torch.zeros(CHAINS, 1)
        optimizer.step()
    assert worst_error(torch.cat(heads, 1).detach(), 0, 1) < 0.1
