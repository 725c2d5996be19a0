"""Funnels, whose necks hide mass from a run and from its error bar."""

import math

import pytest
import torch
from support import assert_log_z, quietly
from torch.distributions import Normal
from torch.nn.functional import logsigmoid

import torchtemper as tt
from torchtemper.diagnostics.funnel import find_funnel
from torchtemper.problems import shapes


def deep_funnel():
    def log_prob(x):
        v = x[:, :1]
        return Normal(0.0, 3.0).log_prob(v[:, 0]) - (0.5 * x[:, 1:] ** 2 / v.exp() + v / 2).sum(1)

    return tt.Density(log_prob, Normal(torch.zeros(6), 3.0)), 2.5 * math.log(2 * math.pi)


def six_necks():
    """One observation of unknown precision eᵛ, at any of six places."""
    places, v = torch.linspace(-3, 3, 6), torch.linspace(-50, 50, 1001)[:, None]

    def log_likelihood(x):
        return Normal(x[:, :1], (-x[:, 1:] / 2).exp()).log_prob(places).logsumexp(1)

    marginal = Normal(0.0, (9 + (-v).exp()).sqrt()).log_prob(places) + Normal(0.0, 7.0).log_prob(v)
    target = tt.Posterior(Normal(torch.zeros(2), torch.tensor([3.0, 7.0])), log_likelihood)
    return target, marginal.logsumexp((0, 1)) + math.log(0.1)


def right_or_reported(result, log_z, errors):
    right = abs(result.log_z - log_z) < errors * result.log_z_se
    return right or "funnel" in " ".join(result.warnings)


def test_sample_is_right_on_a_deep_funnel_or_reports_it():
    target, log_z = deep_funnel()
    with quietly():
        assert right_or_reported(tt.sample(target, seed=0), log_z, 2)


@pytest.mark.parametrize("seed", range(3))
def test_sample_is_right_on_necks_of_the_likelihood_or_reports_them(seed):
    target, log_z = six_necks()
    with quietly():
        assert right_or_reported(tt.sample(target, seed=seed), log_z, 1)


@pytest.mark.parametrize("make", [deep_funnel, six_necks])
@pytest.mark.parametrize("sampler", [tt.SMC, tt.AIS])
def test_annealing_reports_a_neck_that_the_prior_lacks(sampler, make):
    with quietly():
        result = sampler(make()[0])(1024, seed=0)
    assert "funnel" in " ".join(result.warnings)


def test_copies_of_one_particle_on_the_side_of_a_neck_do_not_hide_its_top():
    bulk = torch.stack([torch.linspace(-3, 3, 200), torch.zeros(200)], 1)
    side, top = [0.6 + 3 * math.exp(-5), 10.0], [0.6 + 0.5 * math.exp(-5), 10.0]
    path = tt.GeometricPath().bind(six_necks()[0])
    particles = path.evaluate(torch.cat([bulk, torch.tensor([top, side])]), 1.0, gradient=True)
    picks = torch.cat([torch.arange(201), torch.full((12,), 201)])
    assert find_funnel(particles, picks, {}).made_by_likelihood


def test_a_neck_is_reported_on_the_powered_path():
    with quietly():
        result = tt.SMC(six_necks()[0], path=tt.PoweredPath(0.5))(1024, seed=0)
    assert "funnel" in " ".join(result.warnings)


def test_a_steep_wall_is_no_neck():
    target = tt.Posterior(Normal(torch.zeros(2), 1.0), lambda x: logsigmoid(30 * x).sum(1))
    result = tt.SMC(target)(1024, seed=0)
    assert not result.warnings
    assert_log_z(result, 2 * math.log(0.5))


def test_a_neck_that_the_priors_draws_cover_is_not_reported():
    shape = shapes.funnel()
    result = tt.SMC(shape.target)(1024, seed=0)
    assert not result.warnings
    assert_log_z(result, shape.log_z)
