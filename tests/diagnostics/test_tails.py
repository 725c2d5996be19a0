"""Samplers say when a light reference has cut off a heavy tail."""

import math

import pytest
import torch
from support import assert_log_z, quietly
from torch.distributions import Cauchy, Normal

import torchtemper as tt
from torchtemper.problems.heavy_tailed import tilted_cauchy

LOG_Z = math.log(math.pi)
SHORT = tt.RandomWalk(0.5, adapt=False)
OPTIONS = {
    tt.SMC: {},
    tt.LIS: {"kernel": tt.RandomWalk()},
    tt.ParallelTempering: {"kernel": SHORT, "ladder": [0, 0.5, 1], "replicas": 256, "warmup": 0},
    tt.TemperedTransitions: {"kernel": SHORT, "ladders": [[0, 0.5, 1]], "every": 1},
}


def run(method, reference, seed=0):
    target = tt.Density(lambda x: -torch.log1p(x * x), reference)
    with quietly():
        result = method(target, **OPTIONS[method])(4096, seed=seed)
    return result, any("reference is too thin" in warning for warning in result.warnings)


@pytest.mark.parametrize("method", OPTIONS)
def test_a_log_z_that_a_cut_tail_makes_too_low_is_reported(method):
    runs = [run(method, Normal(0.0, 1.0), seed) for seed in range(3)]
    reported = [warned for result, warned in runs if result.log_z + 3 * result.log_z_se < LOG_Z]
    assert reported and all(reported)


@pytest.mark.parametrize("method", OPTIONS)
def test_a_tail_that_the_reference_covers_is_not(method):
    result, warned = run(method, Cauchy(0.0, 2.0))
    assert_log_z(result, LOG_Z)
    assert not warned


@pytest.mark.parametrize("dim", [1, 4])
def test_tails_are_found_after_a_short_last_step_and_along_rotated_axes(dim):
    torch.manual_seed(0)
    rotation = torch.linalg.qr(torch.randn(dim, dim))[0]
    target = tt.Density(
        lambda x: Cauchy(0.0, 1.0).log_prob(x @ rotation).sum(1), Normal(torch.zeros(dim), 1.0)
    )
    sampler = tt.SMC(target, schedule=[0.5, 0.8, 0.95, 0.999, 1], moves=2, check_mass=False)
    with quietly():
        result = sampler(2048, seed=0)
    assert result.log_z + 4 * result.log_z_se < 0
    assert any("reference is too thin" in warning for warning in result.warnings)


@pytest.mark.slow
def test_nested_sampling_is_checked_although_its_path_does_not_end_at_the_target():
    with quietly():
        result = tt.NestedSampling(tilted_cauchy().target, check_mass=False)(1024, seed=0)
    assert any("reference is too thin" in warning for warning in result.warnings)


def test_an_exponential_tail_is_no_alarm():
    target = tt.Density(lambda x: (x - x.exp()).sum(1), Normal(torch.zeros(3), 3.0))
    for seed in range(3):
        assert_log_z(tt.SMC(target, check_mass=False)(1024, seed=seed), 0.0)


def test_a_circle_has_no_tail():
    angle = tt.Periodic(torch.distributions.Uniform(0.0, math.tau))
    result = tt.SMC(tt.Density(torch.cos, angle), check_mass=False)(512, seed=0)
    assert_log_z(result, math.log(math.tau * torch.tensor(1.0).i0()))
