"""Known answers at the defaults, on the device of `--device`. Its draws are not the CPU's."""

import pytest
import torch
from all_samplers import ALL
from support import Conjugate, assert_log_z, assert_within, fused, quietly, tensors_of
from torch import nn
from torch.distributions import MultivariateNormal, Normal

import torchtemper as tt
from torchtemper.problems import shapes

_SHAPES = [
    make for make in shapes.SHAPES if make is not shapes.skewed_walk
]  # as costly as the rest


def _cases(items, quick):
    """On the CPU other tests cover them, so there only the `quick` one runs."""
    slow = pytest.mark.slow_without_device
    return [pytest.param(one, id=one.__name__, marks=[slow] * (one is not quick)) for one in items]


def _linear_network(device):
    """A regression with known noise, its log Z, and the posterior mean of its weights."""
    x = torch.randn(40, 3)
    y = x @ torch.tensor([1.0, -0.5, 0.0]) + 0.5 * torch.randn(40)
    network, likelihood = nn.Linear(3, 1, bias=False), tt.GaussianLikelihood(0.5)
    target = tt.ModulePosterior(network.to(device), (x, y), likelihood, Normal(0.0, 1.0))
    x, y = x.double(), y.double()
    marginal = MultivariateNormal(0 * y, x @ x.T + 0.25 * torch.eye(40))
    return target, marginal.log_prob(y), x.T @ torch.linalg.solve(marginal.covariance_matrix, y)


@pytest.mark.slow_without_device
@pytest.mark.parametrize("kernel", [tt.HMC, tt.RandomWalk])
def test_compiled_steps(device, kernel):
    problem = Conjugate(torch.float32)
    sampler = tt.SMC(problem.target.to(device), kernel=kernel(), compile=True)
    result = sampler(2048, seed=0)
    assert fused(sampler)
    assert_log_z(result, problem.log_z())
    problem.assert_means(result)


@pytest.mark.parametrize("sampler", _cases(ALL, tt.SMC))
def test_each_sampler(device, sampler):
    problem = Conjugate(torch.float32)
    result = sampler(problem.target).to(device)(2048, seed=0)
    assert {tensor.device for tensor in tensors_of(result)} == {device}
    problem.assert_means(result)
    if result.log_z is not None:
        assert_log_z(result, problem.log_z())


@pytest.mark.parametrize("make", _cases(_SHAPES, shapes.skewed))
def test_sample(device, make):
    with device:  # `to` cannot move the data in a likelihood's closure
        shape = make()
    with quietly():
        result = tt.sample(shape.target, seed=0)
    assert result.log_z.device == device and not (shape.easy and result.warnings)
    assert_log_z(result, shape.log_z)
    assert_within(result.expectation(shape.statistic), shape.mean)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_sample_on_a_network(device, dtype):
    target, log_z, mean = _linear_network(device)
    result = tt.sample(target.to(dtype), seed=0)
    assert_log_z(result, log_z)
    assert_within(result.expectation(lambda p: p["weight"][:, 0]), mean)


@pytest.mark.slow_without_device
@pytest.mark.parametrize("compile", [True, "auto"])
def test_langevin_on_a_network(device, compile):
    target, _, mean = _linear_network(device)
    result = tt.LangevinEnsemble(target, steps=1024, compile=compile)(512, seed=0)
    assert_within(result.expectation(lambda p: p["weight"][:, 0]), mean)
