"""Targets with independent answers, and the comparisons that all tests share."""

import math
import warnings
from contextlib import contextmanager
from pathlib import Path

import torch
from scipy import stats
from torch.distributions import Gamma, Normal

import torchtemper as tt
from torchtemper.kernels.defaults import bind_kernel
from torchtemper.utils.precision import host_float64
from torchtemper.utils.randomness import seeded
from torchtemper.utils.trees import leaves

ROOT = Path(__file__).parents[1]
STATES = ROOT / "tests" / "states"

# Four standard errors fail a right answer once in 16,000 comparisons.
SIGMAS = 4
P_FLOOR = 1e-4


def assert_within(estimate, truth, slack=0.0):
    """`estimate` is `(value, se)`; `slack` is the rounding of the stated truth."""
    value, se = map(host_float64, estimate)
    error = (value - host_float64(truth)).abs()
    assert (error <= SIGMAS * se + slack).all(), f"{value} ± {se}, but the truth is {truth}"


def assert_log_z(result, truth, most_se=0.2, slack=1e-3):
    assert result.log_z_se <= most_se, result
    assert_within((result.log_z, result.log_z_se), truth, slack)


@contextmanager
def quietly():
    """For runs that are too small to be trusted, where the test is about something else."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tt.TemperWarning)
        yield


def normal_log_pdf(x, mean, sd):
    return -0.5 * ((x - mean) / sd) ** 2 - math.log(sd) - 0.5 * math.log(2 * math.pi)


def gaussian_target(dim=1, dtype=torch.float32, offset=0.0):
    """Prior N(0, I) and one observation 0 with unit noise: log Z = -dim log(4π) / 2 + offset."""
    prior = Normal(torch.zeros(dim, dtype=dtype), 1.0)
    return tt.Posterior(prior, lambda x: normal_log_pdf(x, 0.0, 1.0).sum(-1) + offset)


def skewed(chunk_size=None):
    """A Gamma(2, 1) rate and three events: Z = 4! / 2⁵."""
    return tt.Posterior(Gamma(2.0, 1.0), lambda x: 3 * x.log() - x, chunk_size=chunk_size)


def fused(sampler, kind=object):
    """The names of the pieces that a sampler's run has compiled."""
    graphs = sampler._bound[0].executor.graphs.values()
    return {made.piece.__name__ for made in graphs if made.compiled and isinstance(made, kind)}


class Conjugate:
    """A skewed, a bounded and a shifted coordinate, with exact draws at every β."""

    def __init__(self, dtype=torch.float64):
        prior = {
            "rate": Gamma(2.0, 1.0),
            "p": torch.distributions.Uniform(0.0, 1.0),
            "mean": Normal(0.0, 2.0),
        }
        self.target = tt.Posterior(prior, self.log_likelihood).to(dtype)

    @staticmethod
    def log_likelihood(x):
        poisson = 3 * x["rate"].log() - 4 * x["rate"]
        return poisson + 6 * x["p"].log() + torch.log1p(-x["p"]) - 2 * (x["mean"] - 1) ** 2

    @staticmethod
    def laws(beta=1.0):
        precision = 0.25 + 4 * beta
        return {
            "rate": stats.gamma(2 + 3 * beta, scale=1 / (1 + 4 * beta)),
            "p": stats.beta(1 + 6 * beta, 1 + beta),
            "mean": stats.norm(4 * beta / precision, precision**-0.5),
        }

    @staticmethod
    def log_z(beta=1.0):
        shape, a, b = 2 + 3 * beta, 1 + 6 * beta, 1 + beta
        rate = math.lgamma(shape) - shape * math.log(1 + 4 * beta)
        p = math.lgamma(a) + math.lgamma(b) - math.lgamma(a + b)
        return rate + p - 0.5 * math.log(1 + 16 * beta) - 2 * beta / (1 + 16 * beta)

    def draws(self, n, beta=1.0, seed=0):
        return {
            name: torch.tensor(law.rvs(n, random_state=3 * seed + i), dtype=self.target.dtype)
            for i, (name, law) in enumerate(self.laws(beta).items())
        }

    def least_p_value(self, points, beta=1.0):
        """The least Kolmogorov-Smirnov p-value of independent `points` over the coordinates."""
        return min(stats.kstest(points[k], law.cdf).pvalue for k, law in self.laws(beta).items())

    def assert_means(self, result, beta=1.0):
        mean, se = result.expectation()
        for name, law in self.laws(beta).items():
            assert se[name] < 0.2 * law.std()
            assert_within((mean[name], se[name]), law.mean())


def apply_kernel(kernel, target, points, beta=1.0, steps=1, reverse=False, seed=0):
    """`points` after some steps of a kernel that is calibrated once and then frozen."""
    with seeded(seed, 0, target.device) as generator, torch.no_grad():
        path = tt.GeometricPath().bind(target)
        kernel = bind_kernel(kernel, path)
        particles = path.evaluate(target.space.coordinates(points), beta)
        weights = torch.full_like(particles.beta, 1 / len(particles))
        tuning = kernel.calibrate(path, kernel.initial_tuning(particles.z), particles, weights)
        kernel = kernel.reversed() if reverse else kernel
        for _ in range(steps):
            particles = kernel.step(path, particles, tuning, generator).particles
    return target.space.points(particles.z)


def gamma_chain(calls=None, shape=10.0):
    """y ~ Gamma(3, 1) is slow, and x | y ~ Gamma(shape, y): skewed, bounded and tightly tied."""

    def slow(p):
        if calls is not None:
            calls.append(len(p["y"]))
        return {"rate": p["y"], "constant": (shape + 2) * p["y"].log() - p["y"]}

    def fast(p, cache):
        return cache["constant"] + (shape - 1) * p["x"].log() - cache["rate"] * p["x"]

    return tt.FastSlowDensity(slow, fast, {"x": Gamma(2.0, 0.5), "y": Gamma(2.0, 1.0)}, ["y"])


def tensors_of(result):
    scalars = [value for value in (result.log_z, result.log_z_se, result.ess) if value is not None]
    extras = [*result.history.values(), *result.details.values()]
    return [*leaves(result.samples), result.log_weights, result.weights, *scalars, *extras]


def assert_same_bits(first, second):
    for a, b in zip(tensors_of(first), tensors_of(second), strict=True):
        torch.testing.assert_close(a, b, rtol=0, atol=0, equal_nan=True)
    assert first.warnings == second.warnings
