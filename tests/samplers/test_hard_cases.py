"""Faults that other samplers have had, or that PyTorch invites, against every sampler."""

import math

import numpy as np
import pytest
import torch
from all_samplers import ALL, Sample, over
from support import assert_log_z, assert_within, gaussian_target, normal_log_pdf, quietly
from torch.distributions import Bernoulli, Cauchy, Dirichlet, Gamma, Normal, Uniform

import torchtemper as tt

# Each of these three is built on the walks of a sampler that stays in the quick suite.
DERIVED = [tt.TemperedTransitions, tt.SimulatedTempering, tt.TMCMC]
cheap = over([*ALL, Sample])
usual = over([*ALL, Sample], slow=[*DERIVED, tt.NestedSampling])
# The ensemble needs a gradient, and a density whose scales a step size can span.
exact = over([s for s in [*ALL, Sample] if s is not tt.LangevinEnsemble], slow=DERIVED)
costly = over([*ALL, Sample], slow=[*DERIVED, tt.LIS, tt.ParallelTempering, tt.NestedSampling])

N = 1024
HALF_NORMAL_MEAN = math.sqrt(2 / math.pi)
RAYLEIGH_MEAN = math.sqrt(math.pi / 2)


def check(result, log_z, mean, fn=None):
    """Log Z where the method gives one, and a posterior mean in any case."""
    assert result.beta == 1
    assert result.samples.isfinite().all() and result.weights.isfinite().all()
    if result.log_z is not None:
        assert_log_z(result, log_z, most_se=0.35)
    assert_within(result.expectation(fn), mean, slack=1e-4)


@usual
def test_heavy_tailed_prior(sampler):
    target = tt.Posterior(Cauchy(0.0, 1.0), lambda x: normal_log_pdf(2.0, x, 0.5))
    check(sampler(target)(N, seed=0), -2.641, 1.7893)


@costly
def test_very_wide_prior(sampler):
    target = tt.Posterior(Normal(0.0, 1e8), lambda x: normal_log_pdf(0.0, x, 1.0))
    check(sampler(target)(N, seed=0), -19.340, 1.0, torch.square)


@cheap
def test_constant_likelihood(sampler):
    result = sampler(tt.Posterior(Normal(0.0, 1.0), lambda x: torch.full_like(x, 3.5)))(N, seed=0)
    check(result, 3.5, 1.0, torch.square)
    if sampler in (tt.AIS, tt.SMC):
        assert result.log_z == 3.5 and result.log_z_se == 0
        assert result.history["beta"].tolist() == [1.0]


@exact
def test_hard_constraint(sampler):
    target = tt.Posterior(Normal(0.0, 1.0), lambda x: torch.where(x > 0, 0.0, -math.inf))
    result = sampler(target)(N, seed=0)
    check(result, -0.693, HALF_NORMAL_MEAN)
    assert (result.samples[result.weights > 0] > 0).all()


@cheap
def test_nan_is_zero_density_and_is_reported(sampler):
    with pytest.warns(tt.TemperWarning, match=r"NaN \d+ times .* for example at -\d"):
        result = sampler(tt.Posterior(Normal(0.0, 1.0), torch.log))(N, seed=0)
    check(result, -0.919, RAYLEIGH_MEAN)
    assert len(result.warnings) == 1


@usual
def test_nan_gradients(sampler):
    target = tt.Posterior(Normal(0.0, 1.0), lambda x: (x * (x > 0)).log())
    check(sampler(target)(N, seed=0), -0.919, RAYLEIGH_MEAN)


@pytest.mark.parametrize(
    ("log_likelihood", "cause"),
    [
        (lambda x: x * math.nan, r"returned NaN \d+ times"),
        (lambda x: torch.full_like(x, -math.inf), "-inf or NaN at all"),
        (lambda x: torch.where(x > 1, math.inf, -(x**2)), r"returned \+inf at"),
    ],
    ids=["nan", "-inf", "+inf"],
)
@cheap
def test_hopeless_likelihood_is_named(sampler, log_likelihood, cause):
    with pytest.raises(ValueError, match=cause):
        sampler(tt.Posterior(Normal(0.0, 1.0), log_likelihood))(N, seed=0)


@exact
def test_prior_whose_draws_underflow(sampler):
    target = tt.Posterior(Gamma(0.001, 1.0), torch.zeros_like)
    result = sampler(target)(N, seed=0)
    below = 1e-30**0.001 / math.gamma(1.001)
    check(result, 0.0, below, lambda x: x < 1e-30)
    assert (result.samples > 0).all()


@usual
def test_likelihood_only_sees_points_inside_the_support(sampler):
    def log_likelihood(p):
        assert p["mu"].isfinite().all() and p["sigma"].isfinite().all() and (p["sigma"] > 0).all()
        return Normal(p["mu"], p["sigma"], validate_args=True).log_prob(torch.tensor(0.5))

    target = tt.Posterior({"mu": Normal(0.0, 1.0), "sigma": Gamma(4.0, 4.0)}, log_likelihood)
    takes_kernel = "kernel" in sampler.__init__.__annotations__
    result = sampler(target, **({"kernel": tt.HMC(step_size=100)} if takes_kernel else {}))(
        N, seed=0
    )

    sigma = torch.linspace(1e-3, 12, 20_000, dtype=torch.float64)
    mass = (
        Gamma(4.0, 4.0).log_prob(sigma)
        + Normal(0.0, (1 + sigma**2).sqrt()).log_prob(sigma * 0 + 0.5)
    ).exp()
    assert_within(result.expectation(lambda p: p["sigma"]), (mass * sigma).sum() / mass.sum())
    if result.log_z is not None:
        assert_log_z(result, torch.trapezoid(mass, sigma).log())


@costly
def test_more_dimensions_than_particles(sampler):
    with quietly():
        result = sampler(gaussian_target(100))(50, seed=0)
    assert result.samples.isfinite().all()
    if sampler in (tt.AIMS, tt.NestedSampling):  # no fit covers 100 dimensions from so few states
        assert "collapsed" in result.warnings[0]
        return
    assert_within(result.expectation(lambda x: x.square().mean(1)), 0.5)
    if result.log_z is not None:  # a warning excuses the bias of so few particles, and no more
        assert_log_z(result, -126.551, most_se=0.6, slack=1.0 if result.warnings else 1e-3)


@usual
def test_large_offset(sampler):
    result = sampler(gaussian_target(1, torch.float64, -1e6))(N, seed=0)
    check(result, -1000001.266, 0.5, torch.square)
    with quietly():
        result = sampler(gaussian_target(1, torch.float32, -1e6))(128, seed=0)
    assert any("Precision is lost" in warning for warning in result.warnings)


@usual
def test_bounded_prior(sampler):
    target = tt.Posterior(Uniform(0.0, 1.0), lambda p: 300 * p.log() + 700 * torch.log1p(-p))
    check(sampler(target)(N, seed=0), -614.180, 301 / 1002)


@usual
def test_simplex(sampler):
    result = sampler(tt.Posterior(Dirichlet(torch.ones(3)), lambda p: p[:, 0].log()))(N, seed=0)
    check(result, -1.099, [0.5, 0.25, 0.25])
    assert result.samples.dtype == torch.float32 and (result.samples > 0).all()
    torch.testing.assert_close(result.samples.sum(1), torch.ones(len(result)))


@exact
def test_bits(sampler):
    if sampler is tt.Chaining:
        pytest.skip("It fits continuous densities, and refuses discrete parameters.")
    result = sampler(tt.Posterior(Bernoulli(torch.full((10,), 0.5)), lambda b: b.sum(1)))(N, seed=0)
    check(result, 6.201, 10 * math.e / (1 + math.e), lambda bits: bits.sum(1))
    assert set(result.samples.unique().tolist()) == {0.0, 1.0}


@exact
def test_likelihood_in_numpy(sampler):
    def log_likelihood(x):
        return -0.5 * np.square(x.detach().numpy()) - 0.5 * np.log(2 * np.pi)

    target = tt.Posterior(Normal(0.0, 1.0), log_likelihood)
    check(sampler(target)(N, seed=0), -1.266, 0.5, torch.square)
    if "kernel" in sampler.__init__.__annotations__:
        with pytest.raises(ValueError, match="HMC needs gradients, but .*NumPy"):
            sampler(target, kernel=tt.HMC())(N, seed=0)


@pytest.mark.parametrize(
    ("log_likelihood", "seen"),
    [
        (lambda x: -x.square().sum(), r"returned shape \[\].*must return shape \[\d+\]"),
        (lambda x: -(x[:, :1] - x[:, 1]), r"returned shape \[(\d+), \1\].*shape \[\1\]"),
        (lambda x: x[0] * x[1], r"returned shape \[3\]"),
        (lambda x: torch.ones(3) @ x, r"shape \['n', 3\] and must return shape \[n\]"),
    ],
    ids=["scalar", "square", "indexed", "matmul"],
)
@cheap
def test_wrong_shape_is_named(sampler, log_likelihood, seen):
    with pytest.raises(ValueError, match=seen + ".*batched=False"):
        sampler(tt.Posterior(Normal(torch.zeros(3), 1.0), log_likelihood))(N, seed=0)
