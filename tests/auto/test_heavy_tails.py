"""A thin ridge that holds a little of the mass is drawn from, so its errors are honest."""

import math

import pytest
import torch
from support import assert_log_z, assert_within
from torch.distributions import Normal

import torchtemper as tt
from torchtemper.auto import checks, loop
from torchtemper.auto.proposals import tails
from torchtemper.diagnostics import funnel

SHARE, RATE = 0.02, 1.0


def ridge():
    """x is normal, or else exponential, and y follows x ever more closely as x grows."""

    def log_prob(p):
        x, y = p.T
        bulk = math.log(1 - SHARE) + Normal(0.0, 0.3).log_prob(x)
        tail = math.log(SHARE * RATE / 2) - RATE * x.abs()
        width = 0.3 / (1 + x**2)
        return torch.logaddexp(bulk, tail) + Normal(x, width, validate_args=False).log_prob(y)

    return tt.Density(log_prob, Normal(torch.zeros(2), 3.0))


def beyond_three(seed):
    result = tt.sample(ridge(), seed=seed)
    assert_log_z(result, 0.0, slack=0.005)
    return result.expectation(lambda p: (p[:, 0].abs() > 3).double())


def test_the_chance_of_the_tail_is_right_only_with_the_search(monkeypatch):
    truth = SHARE * math.exp(-3 * RATE)
    mean, se = torch.tensor([beyond_three(seed) for seed in range(4)]).T
    assert_within((mean, se), truth)
    assert (se < truth / 3).all()

    monkeypatch.setattr(loop, "PROPOSALS", [fit for fit in loop.PROPOSALS if fit is not tails])
    mean, se = torch.tensor([beyond_three(seed) for seed in range(4)]).T
    assert not (((mean - truth).abs() < 4 * se) & (se < truth / 3)).all()


def test_a_steep_ridge_is_no_funnel_if_its_weights_are_ordinary(monkeypatch):
    monkeypatch.setattr(funnel, "_STEEPEST", 0.0)
    monkeypatch.setattr(checks, "_DRAWS_IN_THE_NECK", 1e9)  # so that the prior covers nothing
    assert not tt.sample(ridge(), seed=0).warnings

    monkeypatch.setattr(checks, "_SLIGHT_SHARE", 1e-9)
    with pytest.warns(tt.TemperWarning, match="as in a funnel"):
        tt.sample(ridge(), seed=0)
