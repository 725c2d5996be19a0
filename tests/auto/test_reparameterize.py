"""The learned map: curved ridges, and funnels that no prior declares."""

import math
from dataclasses import replace

import pytest
import torch
from support import assert_log_z, assert_within
from torch.distributions import Normal

import torchtemper as tt
from torchtemper.auto.explore import reparameterize
from torchtemper.priors.coupling import CoupledSpace
from torchtemper.problems import ridges, shapes
from torchtemper.search import short_tails
from torchtemper.search.fit_map import fit_map
from torchtemper.search.funnels import divergence, first_coupling, scale_columns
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
    assert "straightens a funnel" in result.summary()


def test_any_coupling_keeps_the_density_and_its_gradient():
    target, generator = funnel(), torch.Generator().manual_seed(0)
    seen = tt.GeometricPath().bind(target).evaluate(target.space.examples, 1.0, gradient=True)
    coupling = first_coupling(seen.z, seen.gradient, [7, 2])
    free = torch.ones(8).index_fill(0, coupling.columns, 0)

    def noise(*shape):
        return 0.2 * free * torch.randn(shape, generator=generator, dtype=torch.float64)

    mixing = coupling.mixing + noise(8, 8) + noise(8, 8).T
    coupling = replace(coupling, mixing=mixing, log_scales=noise(4, 8), shifts=noise(4, 8))
    space, seen = CoupledSpace(target.space, [coupling]), seen[:5]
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


def on_the_middle(target, n=1024):
    """Draws of two chains of two squares that keep to roots in [0, 1], and their gradients."""
    generator = torch.Generator().manual_seed(0)
    root = torch.rand(n, 1, generator=generator, dtype=torch.float64)
    first = root**2 + 0.3 * torch.randn(n, 2, generator=generator)
    z = torch.cat([root, first, first**2 + 0.3 * torch.randn(n, 2, generator=generator)], 1)
    return z, tt.GeometricPath().bind(target).evaluate(z, 1.0, gradient=True).gradient


def test_the_middle_of_a_turned_ridge_tells_its_far_end():
    target = ridges.hybrid_rosenbrock(blocks=2).target
    turn = torch.linalg.qr(torch.arange(25.0).double().view(5, 5).square().sin()).Q
    layers = fit_map(*(each @ turn for each in on_the_middle(target)))
    z = (
        torch.tensor([[6.0, 36, 36, 1296, 1296]]).double()
        + torch.linspace(-1, 1, 40).view(8, 5) ** 3
    )
    v, gradient = z @ turn, tt.GeometricPath().bind(target).evaluate(z, 1.0, True).gradient @ turn
    assert len(layers) == 2 and gradient.norm(dim=1).max() > 1e4
    for layer in layers:
        before, (v, gradient) = v, layer.with_gradient(v, gradient)
        torch.testing.assert_close(layer(v)[0], before)
    assert gradient.norm(dim=1).max() < 1e3


def test_a_spline_follows_a_wave():
    generator = torch.Generator().manual_seed(0)
    x, noise, other = torch.randn(3, 1024, generator=generator, dtype=torch.float64)
    z = torch.stack([x, (2 * x).sin() + 0.1 * noise, other], 1)
    gradient = -torch.stack([x - 20 * noise * (2 * x).cos(), 10 * noise, other], 1)
    (layer,) = fit_map(z, gradient)
    assert divergence(*layer.with_gradient(z, gradient)) < 0.05 < 5 < divergence(z, gradient)


@pytest.mark.parametrize("learns", [True, False])
def test_sample_is_right_on_a_ridge_and_warns_without_its_map(learns, monkeypatch):
    shape = ridges.hybrid_rosenbrock(a=0.05, blocks=2)
    if learns:
        result = tt.sample(shape.target, seed=0, max_evaluations=600_000, compile=False)
        assert_log_z(result, shape.log_z, most_se=0.01)
        assert_within(result.expectation(lambda x: (x[:, 0] - 1) ** 2), 10.0)
    else:
        monkeypatch.setattr(reparameterize, "_may_pay", lambda found: False)

        def names_the_ridge(seed):
            """Every run must warn, but one in eight reports only a collapsed ancestry."""
            with pytest.warns(tt.TemperWarning) as caught:
                tt.sample(shape.target, seed=seed, max_evaluations=600_000, compile=False)
            return any("stop short" in str(each.message) for each in caught)

        assert any(map(names_the_ridge, range(3)))


def test_a_sampler_is_warned_on_a_ridge():
    shape = ridges.hybrid_rosenbrock(a=0.05, blocks=1)
    with pytest.warns(tt.TemperWarning) as caught:
        result = tt.Chaining(shape.target)(2048, seed=0)
    assert any("stop short" in str(each.message) for each in caught)
    assert result.log_z < shape.log_z - 4 * result.log_z_se


def test_the_path_for_a_sampler_has_the_map():
    shape = ridges.hybrid_rosenbrock(a=0.05, blocks=1)
    path = tt.fit_path(shape.target, seed=0, max_evaluations=600_000, compile=False)
    result = tt.SMC(shape.target, path=path, compile=False)(1024, seed=0)
    assert_log_z(result, shape.log_z, most_se=0.05)
    assert_within(result.expectation(shape.statistic), shape.mean)


def test_a_ridge_that_no_map_follows_is_reported_and_a_ring_is_not(monkeypatch):
    monkeypatch.setattr(short_tails, "fit_map", lambda *_: [])
    with pytest.warns(tt.TemperWarning, match="ridge that could not be straightened"):
        tt.SMC(shapes.banana().target, compile=False)(1024, seed=0)
    assert not tt.SMC(shapes.ring().target, compile=False)(1024, seed=0).warnings
