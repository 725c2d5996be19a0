"""The closed forms of the heavy-tailed problems, against importance sampling from wider laws."""

import math

import pytest
import torch
from support import assert_within

import torchtemper as tt
from torchtemper.problems.heavy_tailed import HEAVY_TAILED


@pytest.mark.parametrize("make", HEAVY_TAILED)
def test_the_stated_truth(make):
    torch.manual_seed(0)
    shape, n = make(), 200_000
    dim = shape.target.dim
    wide = tt.Mixture(torch.zeros(1, dim), torch.ones(1, dim), torch.zeros(1), df=1.0)
    z = wide.sample((n,))
    log_density = tt.GeometricPath().bind(shape.target).evaluate(z, 1.0).log_density
    log_weights = (log_density - wide.log_prob(z)).double()
    alive = log_weights.isfinite()
    weights = log_weights[alive].exp()
    assert_within((weights.sum() / n, weights.std() / math.sqrt(n)), math.exp(shape.log_z))
    draws = tt.WeightedSamples(shape.target.space.points(z[alive]), log_weights[alive])
    assert_within(draws.expectation(shape.statistic), shape.mean)
