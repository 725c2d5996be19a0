"""`sample` with its evaluations compiled, which it chooses for a likelihood of some size."""

import math
import subprocess
import sys

import pytest
import torch
from support import assert_log_z, skewed
from torch.distributions import Gamma, MultivariateNormal, Normal

import torchtemper as tt
from torchtemper.compilation.simd import toolchain
from torchtemper.compilation.tracing import is_tracing
from torchtemper.evaluation.executor import Executor
from torchtemper.evaluation.simd import Simd
from torchtemper.paths.fitted import with_compiled_target
from torchtemper.problems import shapes


@pytest.fixture
def compiled_points(monkeypatch):
    """The size of each batch that ran as compiled code."""
    sizes, run = [], Simd._run
    monkeypatch.setattr(
        Simd, "_run", lambda self, fn, z, beta: sizes.append(len(z)) or run(self, fn, z, beta)
    )
    return sizes


def waiting_times(dtype=torch.float64, rows=3000):
    """An exponential's rate, with a gamma prior, and its exact log Z."""
    y = torch.linspace(0.01, 2, rows, dtype=dtype)
    prior = Gamma(torch.tensor(2.0, dtype=dtype), 1.0)
    target = tt.Posterior(prior, lambda rate: (rate.log()[:, None] - rate[:, None] * y).sum(1))
    return target, math.lgamma(2 + rows) - (2 + rows) * math.log(1 + y.double().sum())


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_long_likelihood_is_compiled_at_the_defaults_and_is_right(dtype, compiled_points):
    target, log_z = waiting_times(dtype)
    result = tt.sample(target, seed=0)
    assert abs(result.log_z - log_z) < 4 * result.log_z_se + 3000 * torch.finfo(dtype).eps
    assert not result.warnings and sum(compiled_points) >= result.evaluations
    assert torch.equal(result.samples, tt.sample(target, seed=0).samples)


def test_a_short_one_or_one_told_not_to_is_not(compiled_points):
    tt.sample(skewed(), seed=0)
    tt.sample(waiting_times()[0], seed=0, compile=False, max_evaluations=10_000)
    assert not compiled_points


def test_a_hierarchy_keeps_its_kernels_as_its_centring_is_learned(compiled_points):
    shape, before = shapes.uneven_groups(), toolchain.build.cache_info().misses
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Simd, "repays", lambda *_: True)
        result = tt.sample(shape.target, seed=0)
    assert_log_z(result, shape.log_z)
    assert sum(compiled_points) > result.evaluations / 2
    assert toolchain.build.cache_info().misses - before <= 6


@pytest.mark.parametrize("obstacle", ["no compiler", "unknown operation"])
def test_where_it_cannot_be_compiled_it_runs_eagerly_and_quietly(
    obstacle, compiled_points, monkeypatch
):
    y = torch.linspace(-1, 1, 2000, dtype=torch.float64)
    prior = Normal(torch.zeros(1, dtype=torch.float64), 1.0)
    if obstacle == "no compiler":
        monkeypatch.setenv("CXX", "no-such-compiler")

    def log_likelihood(x):
        x = x if obstacle == "no compiler" else x.sort(1).values
        return Normal(x, 3.0).log_prob(y).sum(1)

    result = tt.sample(tt.Posterior(prior, log_likelihood), seed=0, max_evaluations=150_000)
    marginal = MultivariateNormal(0 * y, 1 + 9 * torch.eye(2000, dtype=y.dtype))
    assert_log_z(result, marginal.log_prob(y))
    assert not compiled_points and not result.warnings


def test_code_that_is_wrong_only_at_the_posterior_gets_a_warning(monkeypatch):
    run = Simd._run

    def wrong(self, function, z, beta):
        terms, *rest = run(self, function, z, beta)
        return terms + 0.2 * (z.abs() < 0.1), *rest

    monkeypatch.setattr(Simd, "_run", wrong)
    with pytest.warns(tt.TemperWarning, match="compiled density differs"):
        tt.sample(waiting_times()[0], seed=0)


def test_one_kernel_serves_the_whole_run(monkeypatch):
    built, build = [], Simd._build
    monkeypatch.setattr(
        Simd, "_build", lambda self, gradient: built.append(gradient) or build(self, gradient)
    )
    target, log_z = waiting_times(torch.float64)
    result = tt.sample(target, seed=0)
    assert abs(result.log_z - log_z) < 4 * result.log_z_se
    assert built == [True]


def test_a_loop_over_time_steps_is_compiled_at_the_defaults_and_is_right(compiled_points):
    """A Kalman filter for a random walk, whose step size has a skewed posterior."""
    y = torch.randn(60, generator=torch.Generator().manual_seed(0)).double().cumsum(0) / 2

    def log_likelihood(q):
        mean, variance, total = 0.0, 0.0, 0.0
        for t in range(len(y)):
            variance = variance + q
            total = total + Normal(mean, (variance + 1).sqrt()).log_prob(y[t])
            gain = variance / (variance + 1)
            mean, variance = mean + gain * (y[t] - mean), gain
        return total

    prior = Gamma(torch.tensor(2.0).double(), 1.0)
    result = tt.sample(tt.Posterior(prior, log_likelihood), seed=0)
    q, steps = torch.linspace(1e-4, 4, 2000).double(), torch.arange(1, 61).double()
    covariance = q[:, None, None] * torch.minimum(steps, steps[:, None]) + torch.eye(60)
    joint = prior.log_prob(q) + MultivariateNormal(0 * y, covariance).log_prob(y)
    assert_log_z(result, torch.trapezoid(joint.exp(), q).log())
    assert sum(compiled_points) >= result.evaluations


@pytest.mark.parametrize("kind", ["posterior", "density"])
def test_a_fit_on_a_compiled_target_has_the_density_and_gradient_of_eager_mode(
    kind, compiled_points
):
    prior = Gamma(torch.full((2,), 2.0).double(), 1.0)

    def bounded(x):
        return (-x.square().sum(1)).where(x[:, 0] < 2, -math.inf)

    target = tt.Posterior(prior, bounded) if kind == "posterior" else tt.Density(bounded, prior)
    fit = tt.Mixture(torch.zeros(1, 2), torch.ones(1, 2), torch.zeros(1), df=4)
    eager = tt.FittedPath(fit, prior_share=0.1).bind(target)
    geometric = tt.GeometricPath().bind(target)
    geometric.executor.expect_many_sizes(True, 0)
    mixed = with_compiled_target(eager, geometric)
    z, beta = target.space.examples, torch.linspace(0, 1, len(target.space.examples)).double()
    for evaluate in (tt.Path.evaluate_at_fixed_beta, lambda path, *at: path.evaluate(*at, True)):
        got, want = evaluate(mixed, z, beta), evaluate(eager, z, beta)
        inside = want.log_density.isfinite()
        assert 0 < inside.sum() < len(z)
        torch.testing.assert_close(got.log_density, want.log_density)
        torch.testing.assert_close(got.gradient[inside], want.gradient[inside])
    assert compiled_points == [len(z)] * 2


def test_the_summed_gradient_is_that_of_eager_mode():
    path = tt.GeometricPath().bind(waiting_times()[0])
    arguments = (
        (z := torch.randn(5, 1).double()),
        torch.ones(5).double(),
        True,
        z.abs().repeat(1, 2),
    )
    got = path.executor.backends[0].terms(*arguments, True)
    torch.testing.assert_close(list(got), list(path.executor.evaluator(*arguments)))


def test_a_small_compiled_run_starts_neither_dynamo_nor_inductor():
    program = """
import sys, torch, torchtemper as tt
target = tt.Posterior(torch.distributions.Normal(torch.zeros(2), 1.0), lambda x: -(x * x).sum(1))
tt.AIS(target, schedule=[0.5, 1.0], compile=True)(256, seed=0)
print(sorted({"torch._dynamo", "torch._inductor"} & set(sys.modules)))
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr


@pytest.mark.parametrize("failures", [1, 2])
def test_an_error_of_the_functions_own_is_raised_and_not_remembered(
    failures, compiled_points, monkeypatch
):
    left, started = [failures], []

    def log_likelihood(x):
        started.extend([True] * is_tracing())
        if started and left[0]:
            left[0] -= 1
            raise OSError("the disk was away")
        return -(x - failures / 7).square()

    def evaluate():
        path = tt.GeometricPath().bind(tt.Posterior(Normal(0.0, 1.0), log_likelihood), True)
        return path.evaluate(torch.zeros(1, 1), 1.0).terms[0, -1]

    monkeypatch.setattr(Executor, "_compiled", lambda *_, **__: None)  # only the terms compile
    with pytest.raises(OSError, match="the disk was away"):
        evaluate()
    assert evaluate() == pytest.approx(-((failures / 7) ** 2)) and compiled_points == [1]
