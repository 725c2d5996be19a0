"""Fits in many dimensions that take their moments, skews and tails from gradients."""

import math

import pytest
import torch
from support import assert_log_z, assert_within
from torch.distributions import Gamma, MultivariateNormal, Normal, StudentT

import torchtemper as tt
from torchtemper.auto.estimators import importance
from torchtemper.auto.proposals import warp
from torchtemper.families.warped import Warp, Warped
from torchtemper.search.stein import stein_moments

WARP = Warp(*torch.tensor([[1, -2], [2, 0.5], [0, 3], [1, 2], [0.6, -0.3], [0.8, 1.5]]).double())


def test_a_warp_has_its_inverse_and_its_jacobian():
    y = 5 * torch.randn(50, 2, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    y[0] = WARP.centre
    z, log_jacobian = WARP(y.requires_grad_())
    torch.testing.assert_close(WARP.inverse()(z), (y, -log_jacobian))
    torch.testing.assert_close(torch.autograd.grad(z.sum(), y)[0].log().sum(1), log_jacobian)


def test_a_warped_mixture_draws_from_its_density():
    torch.manual_seed(0)
    base = tt.Mixture(WARP.centre[None], torch.tensor([[[1.0, 0], [0.2, 0.2]]]), torch.zeros(1))
    warped, axis = Warped(base, WARP), torch.linspace(-12, 18, 900, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, axis)
    masses, z = warped.log_prob(grid).exp() * (axis[1] - axis[0]) ** 2, warped.sample((40_000,))
    assert abs(masses.sum() - 1) < 1e-4
    assert ((masses @ grid - z.mean(0)).abs() < 4 * z.std(0) / 200).all()


def test_steins_moments_are_exact_for_a_normal_under_any_weights():
    torch.manual_seed(0)
    root = torch.randn(5, 5).double() * torch.logspace(-3, 3, 5)[:, None]
    law = MultivariateNormal(torch.arange(5.0).double(), root @ root.T)
    z = law.sample((12,)).requires_grad_()
    (gradient,) = torch.autograd.grad(law.log_prob(z).sum(), z)
    loc, scale = stein_moments(z.detach(), gradient, torch.rand(12))
    torch.testing.assert_close((loc, scale.scale), (law.loc, law.scale_tril), rtol=1e-5, atol=1e-8)
    assert stein_moments(z.detach(), -gradient, torch.rand(12)) is None


def counts(dim=200):
    """Log rates with a datum each, whose posteriors all lean to the left."""
    prior = Gamma(torch.full((dim,), 3.0), 1.0)
    return tt.Posterior(prior, lambda rate: (2 * rate.log() - rate).sum(1)), dim * math.log(12 / 32)


def outliers(dim=40):
    """Coordinates with heavy tails."""
    grid, law = torch.linspace(-40, 40, 80_001).double(), StudentT(6.0, 1.0)
    one = torch.trapezoid((Normal(0.0, 5.0).log_prob(grid) + law.log_prob(grid)).exp(), grid)
    target = tt.Posterior(Normal(torch.zeros(dim), 5.0), lambda x: law.log_prob(x).sum(1))
    return target, dim * float(one.log())


@pytest.mark.parametrize("problem", [counts, outliers])
def test_many_slight_departures_from_a_normal_need_no_chains(problem, traces):
    target, log_z = problem()
    result = tt.sample(target, seed=0)
    assert_log_z(result, log_z)
    assert traces[-1].proposal.source is warp and traces[-1].estimator is importance
    if problem is counts:  # Gamma(5, 2)
        assert_within(result.expectation(lambda rate: rate.mean(1)), 2.5)


def test_a_warped_fit_with_a_wrong_density_fails(monkeypatch):
    log_prob = Warped.log_prob
    monkeypatch.setattr(Warped, "log_prob", lambda self, z: log_prob(self, z) - 0.05)
    target, log_z = outliers()
    with pytest.raises(AssertionError):
        assert_log_z(tt.sample(target, seed=0), log_z)


def test_the_path_from_a_warped_fit_serves_a_sampler_and_follows_its_target():
    target, log_z = counts(60)
    path = tt.fit_path(target, seed=0)
    assert isinstance(path.fit, Warped)
    assert_log_z(tt.AIS(target.double(), path=path, schedule=[0.5, 1])(2048, seed=0), log_z)
