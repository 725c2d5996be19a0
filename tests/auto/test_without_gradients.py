"""`sample` is frugal with a simulator, unless the posterior may have several basins."""

import math

import pytest
import torch
from support import P_FLOOR, Conjugate, apply_kernel, assert_log_z, assert_within
from torch.distributions import Normal

import torchtemper as tt
from torchtemper.auto.budget import FRUGAL, USUAL
from torchtemper.auto.explore import basins
from torchtemper.kernels.crank_nicolson import CrankNicolson
from torchtemper.problems import neal


def test_a_five_dimensional_gaussian_takes_under_25_000_calls():
    calls = []

    def log_likelihood(x):
        calls.append(len(x))
        return Normal(x.detach(), 0.1).log_prob(torch.tensor(0.5)).sum(1)

    result = tt.sample(tt.Posterior(Normal(torch.zeros(5), 1.0), log_likelihood), seed=0)
    assert_log_z(result, 5 * Normal(0.0, math.sqrt(1.01)).log_prob(torch.tensor(0.5)), 0.05)
    assert_within(result.expectation(), [0.5 / 1.01] * 5)
    assert sum(calls) < 25_000


def test_the_hill_valley_test_saves_a_narrow_mode_that_few_particles_lose(monkeypatch):
    problem = neal.two_modes()
    target = tt.Density(lambda x: problem.target.function(x.detach()), Normal(torch.zeros(6), 1.0))
    assert_log_z(tt.sample(target, seed=0), problem.log_z, most_se=0.05)
    monkeypatch.setattr(basins, "_LEAST_FALL", math.inf)
    assert tt.sample(target, seed=0).log_z < problem.log_z - 1


class _Uncorrected(CrankNicolson):
    def _propose(self, particles, tuning, generator):
        return super()._propose(particles, tuning, generator)[0], 0.0


@pytest.mark.parametrize("size", [1.0, 0.5])
@pytest.mark.parametrize("kind", [CrankNicolson, _Uncorrected])
def test_crank_nicolson_keeps_exact_draws_exact_and_needs_its_correction(kind, size):
    problem, kernel = Conjugate(), kind(max_steps=1)
    kernel.step_size, before = size, problem.draws(4000)
    after = apply_kernel(kernel, problem.target, before, steps=10)
    assert (after["p"] != before["p"]).double().mean() > 0.9
    assert bool(problem.least_p_value(after) > P_FLOOR) is (kind is CrankNicolson)


@pytest.mark.parametrize("seed", range(4))
def test_a_narrow_peak_on_the_shoulder_of_a_broad_one_ends_the_frugal_try(seed, traces):
    """It has next to no basin, so only the weights of many draws from the fit can show it."""

    def log_likelihood(x):
        broad, narrow = Normal(0.0, 1.0), Normal(1.0, 0.015)
        return torch.logaddexp(*(law.log_prob(x.detach()).sum(1) for law in (broad, narrow)))

    target = tt.Posterior(torch.distributions.Uniform(-5 * torch.ones(2), 5.0), log_likelihood)
    result = tt.sample(target, seed=seed, max_evaluations=200_000)
    assert [trace.found.call.preset for trace in traces[:2]] == [FRUGAL, USUAL]
    assert_log_z(result, math.log(2 / 100), most_se=0.05)
