"""Priors with huge concentrations, whose usual formulas lose every digit in float32."""

import math

import pytest
import torch
from support import assert_log_z, assert_within, quietly
from torch import distributions as D

import torchtemper as tt
from torchtemper.priors import unconstrained
from torchtemper.problems import shapes

FAMILIES = {
    "gamma": lambda a: D.Gamma(a, 3 * a),
    "inverse gamma": lambda a: D.InverseGamma(a, 2 * a),
    "beta": lambda a: D.Beta(a, 4 * a),
    "dirichlet": lambda a: D.Dirichlet(a * a.new_tensor([1.0, 2.0, 0.5])),
}


def worst_error(family, a, moderate=False):
    """In float32, against PyTorch's `log_prob` in float64."""
    a = torch.tensor(a)
    law, exact = (unconstrained.unconstrain(FAMILIES[family](b), b) for b in (a, a.double()))
    law.moderate, z = moderate, law.draw((200,))
    x, log_jacobian = exact.support.forward(z.double())
    wanted = exact.distribution.log_prob(x) + log_jacobian
    return (law.log_density(z, *law.support.forward(z)) - wanted).abs().max()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("a", [0.9, 7.0, 63.0, 65.0, 1e4, 1e8])
def test_the_density_is_as_precise_as_the_coordinates(family, a):
    # A coordinate's rounding is 1e-7 √a of its sd, and the density's slope is up to 4 in each.
    assert worst_error(family, a) < 1e-4 + 4e-6 * math.sqrt(a)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_usual_formula_fails_the_same_test(family):
    assert worst_error(family, 1e8, moderate=True) > 10


def test_a_hierarchy_whose_groups_may_be_alike():
    shape = shapes.overdispersed_counts()
    result = tt.sample(shape.target, seed=1)
    assert_log_z(result, shape.log_z, most_se=0.02)
    assert_within(result.expectation(shape.statistic), shape.mean)


def test_the_same_cancellation_in_a_likelihood_is_reported():
    counts = torch.tensor([3.0, 5, 4, 6, 2, 4, 5, 3, 4, 7, 4, 3])

    def log_likelihood(v):
        law = D.NegativeBinomial(v.exp()[:, None], logits=math.log(4) - v[:, None])
        return law.log_prob(counts.to(v)).sum(1)

    prior, v = D.Normal(1.0, 2.0), torch.linspace(-10, 22, 3201, dtype=torch.float64)
    exact = (prior.log_prob(v) + log_likelihood(v)).logsumexp(0) + math.log(0.01)
    with quietly():
        # Under `prior`, only one run in three comes upon the peaks that rounding makes near 18.
        target, nearer = (tt.Posterior(p, log_likelihood) for p in (prior, D.Normal(10.0, 3.0)))
        result = tt.sample(nearer, seed=0, max_evaluations=500_000)
        from_a_peak = tt.MCMC(target)(2048, start=torch.linspace(18.0, 18.1, 16), seed=0)
    assert all("the log density jumps" in " ".join(r.warnings) for r in (result, from_a_peak))
    assert_log_z(tt.sample(tt.Posterior(prior, log_likelihood).double(), seed=0), exact)
