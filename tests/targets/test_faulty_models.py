"""Rounding, failed validation, noise and huge constants, against every sampler."""

import math

import numpy as np
import pytest
import torch
from all_samplers import ALL, Sample, over
from scipy import integrate, stats
from support import assert_log_z, assert_same_bits, assert_within, normal_log_pdf, quietly
from torch import distributions as D

import torchtemper as tt

EVERY = [*ALL, Sample]
each = over(EVERY, slow=[kind for kind in EVERY if kind not in (tt.SMC, Sample)])
N = 512
Y = torch.tensor([0.2, 0.9, 1.5])


def check(result, log_z, mean, fn=None):
    if result.log_z is not None:
        assert_log_z(result, log_z, most_se=0.35)
    assert_within(result.expectation(fn), mean, slack=1e-3)


def warnings_of(sampler, target, n=N):
    with quietly():
        return " ".join(sampler(target)(n, seed=0).warnings)


def transit(dtype):
    prior = D.Uniform(torch.tensor(2458800.0, dtype=dtype), 2459200.0)
    return tt.Posterior(prior, lambda t: normal_log_pdf(t, 2459001.1, 0.05))


@each
def test_a_date_that_float32_rounds(sampler):
    assert "draws of x round to the same value" in warnings_of(sampler, transit(torch.float32))
    check(sampler(transit(torch.float64))(N, seed=0), -5.991, 2459001.1)


@pytest.mark.parametrize(
    ("prior", "log_likelihood"),
    [
        (D.Uniform(0.0, 1.0), lambda p: 1e8 * p.log()),
        (D.Uniform(0.0, 1.0), lambda p: -0.9 * (-p).log1p()),
        (D.Uniform(0.0, 1.0), lambda p: -0.99 * p.log()),
        (D.Pareto(1000.0, 1.0), lambda x: -2e4 * (x - 1000)),
        (D.Dirichlet(torch.ones(3)), lambda p: 3e7 * p[:, 0].log()),
    ],
    ids=["upper edge", "pole at one", "pole at zero", "half-line", "simplex"],
)
def test_a_pile_at_an_edge_is_reported(prior, log_likelihood):
    assert "Use float64" in warnings_of(tt.SMC, tt.Posterior(prior, log_likelihood), 1024)


def test_a_pile_that_the_likelihood_cannot_feel_is_no_fault():
    result = tt.SMC(tt.Posterior(D.Beta(1.0, 0.01), lambda p: 100 * p.log()))(N, seed=0)
    assert_log_z(result, math.lgamma(101) + math.lgamma(1.01) - math.lgamma(101.01))


@each
def test_data_outside_the_support_have_zero_density(sampler):
    target = tt.Posterior(D.Pareto(1.0, 2.0), lambda t: D.Uniform(0, t[:, None]).log_prob(Y).sum(1))
    check(sampler(target)(N, seed=0), -2.944, 1.875)


def waits(shift):
    """Without validation, this is finite and highest where it should be zero."""
    return D.Exponential(1.0).log_prob(Y - shift[..., None]).sum(-1)


def in_a_loop(shift):
    return waits(torch.tensor(shift.item()))


WAITS_LOG_Z = -2.6 + 4.5 + stats.norm.logcdf(0.2 - 3)


@pytest.mark.parametrize(
    ("fn", "batched", "compile"),
    [
        (lambda x: D.Exponential(1.0).log_prob(Y[:, None] - x).sum(0), True, False),
        (
            lambda x: D.Exponential(1.0).log_prob((Y - x[:, None]).flatten()).view(-1, 3).sum(1),
            True,
            False,
        ),
        (waits, False, False),
        (in_a_loop, False, False),
        (waits, True, True),
    ],
    ids=["points last", "flattened", "vmap", "loop", "compiled"],
)
def test_validation_holds_however_the_function_runs(fn, batched, compile):
    sampler = tt.AIS(
        tt.Posterior(D.Normal(0.0, 1.0), fn, batched),
        kernel=tt.RandomWalk(0.5, adapt=False),
        schedule=[0.5, 1.0],
        compile=compile,
    )
    with quietly():
        result = sampler(256, seed=0)
    assert result.samples[result.weights > 0].max() <= 0.2
    assert_log_z(result, WAITS_LOG_Z)


def test_validation_that_only_the_posterior_fails_is_reported_and_then_applied():
    target = tt.Posterior(D.Normal(-4.0, 1.0), lambda x: waits(x) + 2 * x, batched=False)
    assert "Validation rejects some of the draws" in warnings_of(tt.SMC, target, 256)
    assert tt.SMC(target)(N, seed=0).resample(seed=0).max() <= 0.2


def test_soft_labels_stay_unchecked_under_vmap():
    def log_likelihood(x):
        return D.Bernoulli(logits=x).log_prob(torch.tensor(0.5))

    z = integrate.quad(lambda x: stats.norm.pdf(x) / (2 * math.cosh(x / 2)), -9, 9)[0]
    target = tt.Posterior(D.Normal(0.0, 1.0), log_likelihood, batched=False)
    assert_log_z(tt.SMC(target)(256, seed=0), math.log(z))


@pytest.mark.parametrize(
    ("fn", "batched"),
    [
        (lambda x: torch.linalg.cholesky(x[:, None, None])[:, 0, 0].log(), True),
        (lambda x: torch.linalg.cholesky(x[None, None])[0, 0].log(), False),
        (lambda x: np.log(np.linalg.cholesky([[float(x)]])[0, 0]), False),
        (lambda x: D.Exponential(x).log_prob(torch.zeros(())) / 2, True),
    ],
    ids=["batch", "vmap", "NumPy", "invalid parameter"],
)
def test_a_failure_on_the_first_probe_has_zero_density(fn, batched):
    target = tt.Posterior(D.Uniform(-1.0, 1.0), fn, batched)
    with quietly():
        assert_log_z(tt.AIS(target, schedule=[1.0])(256, seed=0), -math.log(3))


def test_dragging_survives_failures_of_both_functions():
    def slow(p):
        return torch.linalg.cholesky(p["y"][:, None, None])[:, 0, 0].log() - p["y"]

    def fast(p, cache):
        return cache + D.Exponential(1.0).log_prob(p["x"])

    target = tt.FastSlowDensity(slow, fast, dict.fromkeys("yx", D.Normal(1.0, 1.0)), ["y"])
    with quietly():
        mean, se = tt.Dragging(target, levels=2, warmup=40, chains=64)(1024, seed=0).expectation()
    assert_within((mean["y"], se["y"]), 1.5)
    assert_within((mean["x"], se["x"]), 1.0)


def test_data_that_fail_everywhere_are_named():
    target = tt.Posterior(D.Gamma(2.0, 1.0), lambda r: D.Poisson(r[:, None]).log_prob(Y).sum(1))
    with pytest.raises(ValueError, match="failed at every one of.*Expected value argument"):
        tt.SMC(target)(64)


@pytest.mark.parametrize("batched", [True, False])
@pytest.mark.parametrize(("limit", "kind"), [(0.5, ValueError), (4.0, ZeroDivisionError)])
def test_any_other_error_names_its_point(batched, limit, kind):
    def log_likelihood(p):
        if (p["x"] > limit).any():
            raise ZeroDivisionError("the solver failed")
        return 6 * p["x"]

    target = tt.Posterior({"x": D.Normal(0.0, 1.0)}, log_likelihood, batched)
    with pytest.raises(kind) as caught:
        tt.SMC(target)(64, seed=0)
    text = str(caught.value) + "".join(getattr(caught.value, "__notes__", []))
    assert "the solver failed" in text
    assert float(text.partition("at the point {x: ")[2].partition("}")[0]) > limit


@each
def test_a_correlation_matrix(sampler):
    """The squared diagonal is a product of independent betas, so each row gives a series."""
    target = tt.Posterior(D.LKJCholesky(8, 1.0), lambda c: -2 * c.diagonal(0, 1, 2).square().sum(1))
    last = stats.beta(1, 3.5)
    mean = last.expect(lambda s: s * math.exp(-2 * s)) / last.expect(lambda s: math.exp(-2 * s))
    with quietly():
        check(sampler(target)(N, seed=0), -9.271, mean, lambda c: c[:, 7, 7] ** 2)


def noisy(noise):
    def log_likelihood(x):
        return normal_log_pdf(x, 1.0, 0.1).sum(1) + noise(x) * torch.randn(len(x))

    return tt.Posterior(D.Normal(torch.zeros(2), 10.0), log_likelihood)


@over(EVERY)
def test_noise_is_refused_before_the_run(sampler):
    seen = []
    with pytest.raises(ValueError, match="near the posterior its noise is.*must be deterministic"):
        sampler(noisy(lambda x: seen.append(len(x)) or 1.0))(N, seed=0)
    assert sum(seen) < 1500


def test_noise_is_judged_where_the_posterior_lies():
    with pytest.raises(ValueError, match="must be deterministic"):
        tt.SMC(noisy(lambda x: 0.5 * ((x - 1).norm(dim=1) < 0.5)))(256, seed=0)
    result = tt.SMC(noisy(lambda x: 0.02 * (x - 1).square().sum(1)))(N, seed=0)
    assert_log_z(result, 2 * normal_log_pdf(1, 0, 100.01**0.5))


def ordered_box(outside, dtype=torch.float64):
    def log_likelihood(x):
        return torch.where((x.diff() > 0).all(1), normal_log_pdf(x, 0.5, 0.1).sum(1), outside)

    return tt.Posterior(D.Uniform(torch.zeros(3, dtype=dtype), 1.0), log_likelihood)


@each
def test_a_huge_constant_is_minus_infinity(sampler):
    with quietly():
        results = [sampler(ordered_box(low))(N, seed=0) for low in (-math.inf, -1e100)]
    assert_same_bits(*results)
    assert results[0].evaluations == results[1].evaluations
    check(results[1], -1.792, 0.5, lambda x: x[:, 1])


@pytest.mark.parametrize("outside", [-1e30, -1e10, torch.finfo(torch.float32).min])
def test_other_huge_constants(outside):
    with quietly():
        runs = [tt.SMC(ordered_box(low, torch.float32))(N, seed=0) for low in (-math.inf, outside)]
    assert_same_bits(*runs)


def test_real_values_of_any_size_are_kept():
    prior = D.Normal(torch.zeros((), dtype=torch.float64), 1e20)
    for log_likelihood in (lambda x: -(x**2), lambda x: torch.full_like(x, -1e9)):
        path = tt.GeometricPath().bind(tt.Posterior(prior, log_likelihood))
        assert path.evaluate(path.target.space.examples, 1.0).log_density.isfinite().all()


def test_a_floor_does_not_outlive_the_data_that_showed_it():
    scale = torch.ones(())
    target = tt.Posterior(D.Normal(0.0, 1.0), lambda x: torch.where(x > 0, -scale * x, -1e6))
    one = torch.ones(1, 1)
    assert tt.GeometricPath().bind(target).evaluate(-one, 1.0).log_density == -math.inf
    scale *= 1e7
    assert tt.GeometricPath().bind(target).evaluate(one, 1.0).log_density.isfinite()


@pytest.mark.parametrize("compile", [False, True])
def test_validation_holds_in_a_modules_likelihood_of_two_arguments(compile):
    def likelihood(output, y):
        return D.Exponential(1.0).log_prob(y - output[:, 0])

    module = torch.nn.Linear(1, 1, bias=False)
    target = tt.ModulePosterior(module, (torch.ones(len(Y), 1), Y), likelihood)
    options = {"kernel": tt.RandomWalk(0.5, adapt=False), "schedule": [0.5, 1.0]}
    with quietly():
        result = tt.AIS(target, compile=compile, **options)(256, seed=0)
    assert result.samples["weight"][result.weights > 0].max() <= 0.2
    assert_log_z(result, WAITS_LOG_Z)


def test_validation_holds_on_a_path_of_ones_own():
    prior = D.Normal(0.0, 1.0)

    def log_density(x, beta):
        return prior.log_prob(x) + beta * waits(x)

    sampler = tt.SMC(tt.Posterior(prior, waits), path=tt.CustomPath(log_density))
    assert_log_z(sampler(N, seed=0), WAITS_LOG_Z)


@pytest.mark.parametrize("form", ["batched", "one point", "numpy"])
def test_a_complex_likelihood_is_refused(form):
    def residual(x):
        return (x.item() if form == "numpy" else x) * (1 + 1j) - 1

    prior = torch.distributions.Normal(0.0, 1.0)
    target = tt.Posterior(prior, lambda x: -(residual(x) ** 2), batched=form == "batched")
    with pytest.raises(ValueError, match=r"returned the complex number .* abs\(r\)"):
        tt.sample(target, seed=0)


def test_one_with_its_conjugate_is_taken_as_real():
    def log_likelihood(x):
        return -(x * (1 + 1j)) * (x * (1 + 1j)).conj()

    result = tt.sample(
        tt.Posterior(torch.distributions.Normal(0.0, 1.0), log_likelihood),
        seed=0,
        max_evaluations=20_000,
    )
    assert abs(result.log_z + math.log(5) / 2) < 4 * result.log_z_se


def test_what_cannot_fit_in_memory_is_refused_with_its_size():
    one = torch.distributions.Normal(0.0, 1.0)
    for prior in (one.expand([10**12]), {"a": one, "b": lambda a: one.expand([10**12])}):
        with pytest.raises(MemoryError, match="1,000,000,000,00[01] coordinates"):
            tt.Posterior(prior, lambda x: x)
    with pytest.raises(MemoryError, match="1,000,000,000,000 draws of 12 bytes"):
        tt.WeightedSamples(torch.zeros(5, 3).float(), torch.zeros(5)).resample(10**12)
