"""Nested sampling through a phase transition, over plateaus, and its error bar."""

import math

import pytest
import torch
from support import assert_log_z, assert_within, quietly
from torch.distributions import Normal, Uniform

import torchtemper as tt
from torchtemper.problems import phases


def needle(x):
    """Its spike begins 15 nats of volume after the slab's mass has ended."""
    slab, spike = (Normal(0.0, width).log_prob(x).sum(1) for width in (0.1, 1e-4))
    return torch.logaddexp(slab, spike)


@pytest.mark.parametrize(("depth", "mass"), [(None, 2), (0.1, 1)])
def test_it_finds_a_spike_only_by_going_on_past_the_slab(depth, mass):
    target = tt.Posterior(Uniform(torch.full((4,), -0.5), 0.5), needle)
    result = tt.NestedSampling(target, depth=depth, check_mass=False)(2048, seed=0)
    assert_log_z(result, math.log(mass), most_se=0.15)
    assert_within(result.expectation(lambda x: x.norm(dim=1) < 1e-3), 1 - 1 / mass)


def test_plateaus_count_by_their_own_volume():
    edges, heights = torch.tensor([0.02, 0.1, 0.9]), torch.tensor([5.0, 2.0, 0.0, -math.inf])
    target = tt.Posterior(Uniform(0.0, 1.0), lambda x: heights[torch.bucketize(x, edges)])
    masses = torch.tensor([0.02, 0.08, 0.8]) * heights[:3].exp()
    result = tt.NestedSampling(target)(4096, seed=0)
    assert_log_z(result, masses.sum().log(), most_se=0.1)
    assert_within(result.expectation(lambda x: x < 0.02), masses[0] / masses.sum())


@pytest.mark.slow
def test_the_error_bar_grows_with_poor_mixing_as_the_errors_do():
    def squared_scores():
        runs = [sampler(1024, seed=seed) for seed in range(24)]
        return torch.stack([(run.log_z - log_z) / run.log_z_se for run in runs]).square().mean()

    target, log_z = tt.Posterior(Normal(0.0, 1.0), lambda x: -50 * x**2), -0.5 * math.log(101)
    kernel = tt.RandomWalk(0.003, adapt=False)
    sampler = tt.NestedSampling(target, kernel=kernel, moves=1, check_mass=False)
    with quietly():
        assert 0.25 < squared_scores() < 2.5  # χ² on 24 degrees of freedom leaves these 1 in 5,000


def test_a_run_that_loses_the_mass_which_its_pilot_found_says_so():
    target = tt.Posterior(Normal(0.0, 1.0), lambda x: -5e3 * x**2)
    run = tt.NestedSampling(target, check_mass=False).begin(64, seed=0)
    state = run.state_dict()
    state["_extra_state"]["run"]["state"]["plan"]["thresholds"][1] = torch.tensor(0.0)
    run.load_state_dict(state)
    with quietly():
        assert any("none of its particles passed" in text for text in run.resume().warnings)


@pytest.mark.parametrize("option", [{"depth": 0}, {"depth": "far"}, {"moves": 0}])
def test_a_bad_option_is_named(option):
    with pytest.raises((TypeError, ValueError), match=next(iter(option))):
        tt.NestedSampling(tt.Posterior(Normal(0.0, 1.0), torch.neg), **option)


@pytest.mark.slow
def test_skillings_spike_in_twenty_dimensions():
    shape = phases.spike_and_slab(gradient=False)
    assert_log_z(tt.NestedSampling(shape.target)(2048, seed=0), shape.log_z, most_se=0.3)
