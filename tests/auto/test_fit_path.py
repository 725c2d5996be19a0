"""The fitted reference, as a path for the samplers."""

import copy

import pytest
import torch
from support import assert_log_z, assert_same_bits, assert_within, gaussian_target
from torch import nn
from torch.distributions import Normal

import torchtemper as tt
from torchtemper.auto.fit_path import fit_path
from torchtemper.problems import beck_zuev, shapes


@pytest.fixture(scope="module")
def hierarchy():
    shape = shapes.uneven_groups(8)
    return shape, fit_path(shape.target, seed=0)


@pytest.fixture(scope="module")
def network():
    problem = beck_zuev.ffnn()
    return problem, fit_path(problem.target, seed=0)


@pytest.mark.parametrize("sampler", [tt.AIS, tt.SMC, tt.TMCMC])
def test_a_hierarchy_comes_back_in_its_own_parameters(hierarchy, sampler):
    shape, path = hierarchy
    result = sampler(shape.target, path=path)(2048, seed=0)
    assert_log_z(result, shape.log_z, most_se=0.05)
    assert_within(result.expectation(shape.statistic), shape.mean)
    means, errors = tt.sample(shape.target, seed=0).expectation(lambda p: p["means"])
    own, own_errors = result.expectation(lambda p: p["means"])
    assert_within((own, own_errors.hypot(errors)), means)


def test_chains_start_from_points_in_the_models_own_parameters(hierarchy):
    shape, path = hierarchy
    start = shape.target.space.points(shape.target.space.examples[:4])
    sampler = tt.MCMC(shape.target, path=path, kernel=tt.RandomWalk(1e-6, adapt=False), warmup=0)
    with pytest.warns(tt.TemperWarning):
        draws = sampler(8, start=start, seed=0).samples["means"]
    assert torch.cdist(draws, start["means"]).amin(1).max() < 1e-2


def test_every_symmetric_copy_of_a_networks_mode_is_restored(network):
    problem, path = network
    result = tt.SMC(problem.target, path=path)(2048, seed=0)
    assert_log_z(result, problem.log_z, most_se=0.05)

    def in_mode(p):
        a, b = p["0.weight"][:, :, 0].T
        return nn.functional.one_hot((a > 0) + 2 * (b > 0) + 4 * (a.abs() > b.abs()), 8)

    assert_within(result.expectation(in_mode), [1 / 8] * 8)


def test_the_path_can_be_copied_and_follows_its_targets_dtype(hierarchy):
    shape, path = hierarchy
    first, second = (tt.SMC(shape.target, path=p)(512, seed=0) for p in (path, copy.deepcopy(path)))
    assert_same_bits(first, second)
    target = copy.copy(shape.target).double()
    assert_log_z(tt.SMC(target, path=path)(512, seed=0), shape.log_z)


def test_the_path_of_another_model_is_refused(hierarchy, network):
    for path, dim in [(hierarchy[1], 10), (network[1], 7), (network[1], 3)]:
        with pytest.raises(ValueError, match="fitted to another model"):
            tt.SMC(gaussian_target(dim), path=path)(64, seed=0)


def test_a_discrete_target_is_refused():
    with pytest.raises(ValueError, match="is discrete"):
        fit_path(shapes.discrete().target)


def test_modes_past_counting_are_warned_of():
    target = tt.Density(lambda x: -20 * (x**2 - 1).square().sum(1), Normal(torch.zeros(10), 1.0))
    with pytest.warns(tt.TemperWarning, match="may miss some of the mass"):
        fit_path(target, seed=0, max_evaluations=200_000)
