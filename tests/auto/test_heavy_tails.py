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


def ridge(dim=2):
    """x is normal, or else exponential, and y follows x ever more closely as x grows."""

    def log_prob(p):
        x, y = p.T[:2]
        bulk = math.log(1 - SHARE) + Normal(0.0, 0.3).log_prob(x)
        tail = math.log(SHARE * RATE / 2) - RATE * x.abs()
        width = 0.3 / (1 + x**2)
        pair = torch.logaddexp(bulk, tail) + Normal(x, width, validate_args=False).log_prob(y)
        return pair + Normal(0.0, 0.5).log_prob(p[:, 2:]).sum(1) if dim > 2 else pair

    return tt.Density(log_prob, Normal(torch.zeros(dim), 3.0))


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


def test_in_more_dimensions_the_search_is_spared_only_where_the_fit_has_no_gap(monkeypatch):
    verdicts, covers = [], tails._covers
    monkeypatch.setattr(tails, "_covers", lambda *a: verdicts.append(covers(*a)) or verdicts[-1])
    normal = tt.Posterior(Normal(torch.zeros(8), 3.0), lambda x: -x.square().sum(1))
    tt.fit_path(normal, seed=0, compile=False)
    assert verdicts == [True, True]
    tt.fit_path(ridge(8), seed=0, compile=False)
    assert not verdicts[-1]


def test_a_steep_ridge_is_no_funnel_if_its_weights_are_ordinary(monkeypatch):
    monkeypatch.setattr(funnel, "_STEEPEST", 0.0)
    monkeypatch.setattr(checks, "_DRAWS_IN_THE_NECK", 1e9)  # so that the prior covers nothing
    assert not tt.sample(ridge(), seed=0).warnings

    monkeypatch.setattr(checks, "_SLIGHT_SHARE", 1e-9)
    with pytest.warns(tt.TemperWarning, match="as in a funnel"):
        tt.sample(ridge(), seed=0)
