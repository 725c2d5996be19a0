"""A function that passes the first checks, and later gives other values at the same points."""

import math

import pytest
import torch
from torch.distributions import Normal

import torchtemper as tt


def faulty(fault, when):
    """A sound target, whose function applies `fault` in the calls that `when` picks by number."""
    sizes = []

    def log_likelihood(x):
        sizes.append(len(x))
        values = -2 * (x - 1).square().sum(1)
        return fault(values) if when(len(sizes)) else values

    return tt.Posterior(Normal(torch.zeros(2), 1.0), log_likelihood), sizes


def said(run):
    with pytest.warns(tt.TemperWarning) as caught:
        run()
    return " ".join(str(warning.message) for warning in caught)


@pytest.fixture(scope="module")
def last_large_call():
    target, sizes = faulty(None, lambda _: False)
    assert not tt.sample(target, seed=0, max_evaluations=30_000).warnings
    return max(call for call, size in enumerate(sizes, 1) if size > 1000)


@pytest.mark.parametrize("added", [math.nan, -math.inf, -1.0])
def test_one_late_call_of_sample(added, last_large_call):
    def spoil_half(values):
        return torch.cat([values[: len(values) // 2] + added, values[len(values) // 2 :]])

    target, _ = faulty(spoil_half, lambda call: call == last_large_call)
    assert "does not repeat itself" in said(
        lambda: tt.sample(target, seed=0, max_evaluations=30_000)
    )


def test_a_single_nan_in_a_chain():
    target, _ = faulty(lambda v: v.index_fill(0, torch.tensor(0), math.nan), lambda n: n == 100)
    sampler = tt.MCMC(target, check_mass=False)
    assert "gave nan during the run" in said(lambda: sampler(200, seed=0))


def test_data_that_change_between_two_levels():
    y = torch.ones(2)
    target = tt.Posterior(Normal(torch.zeros(2), 1.0), lambda x: -9 * (x - y).square().sum(1))
    sampler = tt.SMC(target, check_mass=False).begin(512, seed=0)
    sampler.step()
    y += 0.1
    assert "does not repeat itself" in said(sampler.resume)
