"""Funnels that no prior declares."""

import math
from dataclasses import replace

import torch
from support import assert_log_z, assert_within
from torch.distributions import Normal

import torchtemper as tt
from torchtemper.priors.coupling import CoupledSpace
from torchtemper.search.funnels import first_coupling, scale_columns
from torchtemper.targets.reparametrized import with_space


def funnel():
    """Neal's, moved off the origin, with its scale in the last column."""

    def log_prob(x):
        others = Normal(1.5, (x[:, -1:] / 2).exp(), validate_args=False).log_prob(x[:, :-1])
        return Normal(0.0, 3.0).log_prob(x[:, -1]) + others.sum(1)

    return tt.Density(log_prob, Normal(torch.zeros(8, dtype=torch.float64), 3.0))


def test_sample_reaches_the_bottom_of_a_funnel_in_a_density():
    result = tt.sample(funnel(), seed=0)
    assert_log_z(result, 0.0, most_se=0.01)
    assert_within(result.expectation(lambda x: x[:, -1] < -6), math.erfc(2**0.5) / 2)
    assert "funnel whose width depends on x[7]" in result.summary()


def test_any_coupling_keeps_the_density_and_its_gradient():
    target, generator = funnel(), torch.Generator().manual_seed(0)
    seen = tt.GeometricPath().bind(target).evaluate(target.space.examples, 1.0, gradient=True)
    coupling = first_coupling(seen.z, seen.gradient, [7, 2])
    free = torch.ones(8).index_fill(0, coupling.columns, 0)

    def noise(*shape):
        return 0.2 * free * torch.randn(shape, generator=generator, dtype=torch.float64)

    mixing = coupling.mixing + free[:, None] * noise(8, 8)
    coupling = replace(coupling, mixing=mixing, log_scales=noise(4, 8), shifts=noise(4, 8))
    space, seen = CoupledSpace(target.space, coupling), seen[:5]
    v, gradient = coupling.with_gradient(seen.z, seen.gradient)
    coupled = tt.GeometricPath().bind(with_space(target, space)).evaluate(v, 1.0, gradient=True)
    jacobian = torch.autograd.functional.jacobian(lambda v: space.to_written(v).sum(0), v)
    log_det = jacobian.transpose(0, 1).slogdet().logabsdet
    torch.testing.assert_close(space.points(v), seen.z)
    torch.testing.assert_close(coupled.log_density, seen.log_density + log_det)
    torch.testing.assert_close(coupled.gradient, gradient)


def test_a_normal_target_has_no_scale_columns():
    z = torch.randn(256, 50, generator=torch.Generator().manual_seed(0))
    assert scale_columns(z, -z) == []
