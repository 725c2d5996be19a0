"""Peaks inside a mode, which tempering passes by as a first-order phase transition."""

import math

import pytest
import torch
from support import assert_log_z, assert_within, quietly
from torch.distributions import Normal, Uniform

import torchtemper as tt
from torchtemper.auto import phases as look
from torchtemper.problems import phases


def assert_right(shape, **options):
    result = tt.sample(shape.target, seed=0, compile=False, **options)
    assert_log_z(result, shape.log_z, most_se=0.05)
    assert_within(result.expectation(lambda x: x.mean(1)), shape.mean.mean())
    return result


@pytest.mark.parametrize(
    "shape",
    [
        phases.offset_spike(),
        phases.spike_and_slab(gradient=False),
        phases.black_box_spike(12, 0.0, 0.01),
    ],
    ids=["off the top", "no gradient", "turned, on the likelihood's top"],
)
def test_the_look_past_the_posterior_finds_a_spike(shape):
    assert "Looking past beta = 1 led to 1 more mode." in assert_right(shape).notes


def test_without_the_look_it_is_lost_and_the_notes_allow_for_that(monkeypatch):
    monkeypatch.setattr(look, "SHARE", 0.0)
    result = tt.sample(phases.spike_and_slab(gradient=False).target, seed=0)
    assert result.log_z < 1 and any("spike inside a mode could" in note for note in result.notes)


@pytest.mark.slow
def test_a_spike_that_the_new_estimate_lacks_is_a_warning(monkeypatch):
    monkeypatch.setattr(look, "with_added", lambda found, *_: found)
    with pytest.warns(tt.TemperWarning, match="missed mass: past beta = 1 lies a spike"):
        tt.sample(phases.offset_spike().target, seed=0, max_evaluations=10**6, compile=False)


@pytest.mark.parametrize("gradient", [True, False])
def test_a_start_on_a_spike_inside_a_known_mode_is_a_mode(gradient):
    def log_prob(x):
        x = x if gradient else x.detach()
        slab, spike = (law.log_prob(x).sum(1) for law in (Normal(0.0, 1.0), Normal(1.0, 0.01)))
        return torch.logaddexp(slab, spike + 2)

    target = tt.Density(log_prob, Normal(torch.zeros(10), 3.0))
    result = tt.sample(target, seed=0, start=torch.full((1, 10), 1.01), max_evaluations=300_000)
    assert_log_z(result, math.log1p(math.exp(2)), most_se=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("gradient", [True, False])
def test_a_spike_with_edges_is_measured_by_walking(gradient):
    log_volume = math.log(math.pi**4 / 24 * 0.15**8)

    def log_likelihood(x):
        x = x if gradient else x.detach()
        slab = Normal(0.0, 1.0).log_prob(x).sum(1)
        return torch.where((x - 0.02).norm(dim=1) < 0.15, -log_volume, slab)

    target = tt.Posterior(Uniform(torch.full((8,), -6.0), 6.0), log_likelihood)
    result = tt.sample(target, seed=0, compile=False)
    assert_log_z(result, math.log(2) - 8 * math.log(12), most_se=0.05)


@pytest.mark.slow
def test_a_named_sampler_warns_of_the_spike():
    with quietly():
        result = tt.SMC(phases.offset_spike().target, compile=False)(1024, seed=0)
    assert result.log_z < 1 and "lies a spike" in result.warnings[0]


def test_so_does_a_run_too_short_to_search_for_modes():
    with quietly():
        result = tt.AIMS(phases.spike_and_slab(gradient=False).target)(1024, seed=0)
    assert "too short" in result.notes[-1] and "lies a spike" in result.warnings[-1]


@pytest.mark.slow
def test_shells_of_maxima_are_cleared_by_a_second_annealing():
    assert any("from the prior again" in note for note in assert_right(phases.shells()).notes)
