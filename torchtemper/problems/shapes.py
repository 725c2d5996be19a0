"""Small targets of many shapes, each with a known log Z and known posterior means."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch import distributions as D

from torchtemper.problems import neal
from torchtemper.targets.base import Target
from torchtemper.targets.functions import Density, Posterior
from torchtemper.utils.trees import Points

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@dataclass(frozen=True)
class Shape:
    """`mean` is the posterior mean of `statistic`, or of the points. None `easy` should warn."""

    target: Target
    log_z: float
    mean: Tensor
    statistic: Callable[[Points], Tensor] | None = None
    easy: bool = False


def gaussian() -> Shape:
    """Five coordinates with correlations up to 0.9, narrow and off the reference's centre."""
    lags = (torch.arange(5)[:, None] - torch.arange(5)).abs()
    law = D.MultivariateNormal(torch.linspace(-2, 2, 5), 0.09 * 0.9**lags)
    return Shape(Density(law.log_prob, D.Normal(torch.zeros(5), 2.0)), 0.0, law.mean, easy=True)


def skewed() -> Shape:
    """Poisson counts 0, 1 and 7 with Gamma(0.5, 1) rates."""
    counts = torch.tensor([0.0, 1.0, 7.0])
    target = Posterior(D.Gamma(torch.full((3,), 0.5), 1.0), lambda r: (counts * r.log() - r).sum(1))
    shape = counts.double() + 0.5
    log_z = (shape.lgamma() - shape * math.log(2) - math.lgamma(0.5)).sum()
    return Shape(target, float(log_z), shape / 2, easy=True)


def simplex() -> Shape:
    """Counts 12, 3, 0 and 5 under a flat Dirichlet prior."""
    counts = torch.tensor([12.0, 3.0, 0.0, 5.0])
    target = Posterior(D.Dirichlet(torch.ones(4)), lambda p: p.log() @ counts)
    alpha = counts.double() + 1
    log_z = math.lgamma(4) + alpha.lgamma().sum() - alpha.sum().lgamma()
    return Shape(target, float(log_z), alpha / alpha.sum(), easy=True)


def heavy_tails() -> Shape:
    """A four-dimensional Student-t with three degrees of freedom, from a normal reference."""
    target = Density(
        lambda x: -3.5 * ((x - 1).square().sum(1) / 3).log1p(), D.Normal(torch.zeros(4), 3.0)
    )
    return Shape(
        target, math.lgamma(1.5) - math.lgamma(3.5) + 2 * math.log(3 * math.pi), torch.ones(4)
    )


def funnel() -> Shape:
    """Eight group means with an unknown spread, in the centred form, whose neck the data allow."""
    y = torch.tensor([2.1, -0.4, 0.3, 1.2, -1.6, 0.1, 0.8, -0.9])
    prior = {
        "log_spread": D.Normal(0.0, 1.5),
        "means": lambda log_spread: D.Normal(torch.zeros(8), log_spread.exp()),
    }
    target = Posterior(prior, lambda p: -0.5 * (p["means"] - y).square().sum(1) - 8 * _LOG_ROOT_2PI)

    def log_marginal(v: Tensor) -> Tensor:
        spread = (1 + (2 * v[:, None]).exp()).sqrt()
        return D.Normal(0.0, 1.5).log_prob(v) + D.Normal(0.0, spread).log_prob(y.double()).sum(1)

    log_z, mean = _quadrature(log_marginal, -12, 8)
    return Shape(target, log_z, mean, lambda p: p["log_spread"])


def uneven_groups(count: int = 30) -> Shape:
    """Normal group means, each seen with a precision between 0.01 and 100.

    Neither the centred nor the non-centred form suits all the groups.
    """
    generator = np.random.default_rng(count)
    noise = torch.as_tensor(10 ** generator.uniform(-1, 1, count))
    y = 1 + (0.7**2 + noise**2).sqrt() * torch.as_tensor(generator.standard_normal(count))
    prior = {
        "centre": D.Normal(0.0, 5.0),
        "spread": D.HalfCauchy(2.0),
        "means": lambda centre, spread: D.Normal(centre.expand(count), spread),
    }
    dtype = torch.get_default_dtype()
    errors = D.Normal(y.to(dtype), noise.to(dtype), validate_args=False)

    def log_marginal(v: Tensor) -> Tensor:
        """Of the log spread, with the means and their centre integrated out."""
        weights = 1 / ((2 * v[:, None]).exp() + noise**2)
        total = weights.sum(1) + 1 / 25
        fit = ((weights @ y) ** 2 / total - weights @ y**2 + weights.log().sum(1)) / 2
        constant = -0.5 * (25 * total).log() - count * _LOG_ROOT_2PI
        return fit + constant + D.HalfCauchy(2.0).log_prob(v.exp()) + v

    log_z, mean = _quadrature(log_marginal, -14, 4, 3001)
    target = Posterior(prior, lambda p: errors.log_prob(p["means"]).sum(1))
    return Shape(target, log_z, mean, lambda p: p["spread"].log())


def overdispersed_counts() -> Shape:
    """Twelve Poisson counts whose rates are Gamma(a, a). The data allow a large a, its neck."""
    exposure = torch.tensor([0.2, 0.3, 0.5, 1, 1, 2, 3, 5, 8, 15, 30, 60])
    counts = torch.tensor([0.0, 1, 0, 0, 3, 1, 5, 3, 12, 11, 37, 52])
    prior = {"a": D.LogNormal(1.0, 1.5), "rates": lambda a: D.Gamma(a.expand(12), a)}

    def log_likelihood(p: dict[str, Tensor]) -> Tensor:
        return D.Poisson(exposure * p["rates"], validate_args=False).log_prob(counts).sum(1)

    def log_marginal(v: Tensor) -> Tensor:
        each = D.NegativeBinomial(v.exp()[:, None], logits=exposure.log() - v[:, None])
        return D.Normal(1.0, 1.5).log_prob(v) + each.log_prob(counts.double()).sum(1)

    log_z, mean = _quadrature(log_marginal, -8, 11)
    return Shape(Posterior(prior, log_likelihood), log_z, mean, lambda p: p["a"].log())


def banana() -> Shape:
    """x ~ N(0, 1) and y ~ N(x², 0.2²)."""

    def log_prob(p: Tensor) -> Tensor:
        return -0.5 * p[:, 0] ** 2 - 12.5 * (p[:, 1] - p[:, 0] ** 2) ** 2

    target = Density(log_prob, D.Normal(torch.zeros(2), 3.0))
    return Shape(target, math.log(2 * math.pi * 0.2), torch.tensor([0.0, 1.0]))


def ring() -> Shape:
    """A ring of radius 2 and width 0.1 about (1, 0)."""
    centre = torch.tensor([1.0, 0.0])
    target = Density(
        lambda x: -50 * ((x - centre).norm(dim=1) - 2) ** 2, D.Normal(torch.zeros(2), 2.0)
    )
    return Shape(target, math.log(4 * math.pi * 0.1) + _LOG_ROOT_2PI, centre)


def unequal_modes() -> Shape:
    """Neal's two modes: the narrower has two thirds of the mass and few runs find it."""
    problem = neal.two_modes()
    return Shape(problem.target, problem.log_z, torch.tensor(-1 / 3), lambda x: x[:, 0])


def many_well() -> Shape:
    """Sixteen tilted double wells, each beside a standard normal: 65,536 modes."""

    def well(x: Tensor) -> Tensor:
        return -(x**4) + 6 * x**2 + x / 2

    target = Density(
        lambda p: (well(p[:, :16]) - p[:, 16:] ** 2 / 2).sum(1), D.Normal(torch.zeros(32), 2.0)
    )
    log_z, mean = _quadrature(well, -5, 5)
    return Shape(target, 16 * (log_z + _LOG_ROOT_2PI), mean.expand(16), lambda p: p[:, :16])


def hard_boundary() -> Shape:
    """A normal likelihood cut to the positive orthant, with the peak in its corner."""

    def log_likelihood(x: Tensor) -> Tensor:
        return torch.where((x > 0).all(1), -1.5 * x.square().sum(1), -math.inf)

    target = Posterior(D.Normal(torch.zeros(3), 1.0), log_likelihood)
    return Shape(target, 3 * math.log(0.25), torch.full((3,), 0.5 * math.sqrt(2 / math.pi)))


def discrete() -> Shape:
    """A chain of six coupled spins in a field."""

    def log_likelihood(bits: Tensor) -> Tensor:
        spins = 2 * bits - 1
        return 0.7 * (spins[:, 1:] * spins[:, :-1]).sum(1) + 0.2 * spins.sum(1)

    states = torch.tensor(list(itertools.product([0.0, 1.0], repeat=6)), dtype=torch.float64)
    energies = log_likelihood(states)
    target = Posterior(D.Bernoulli(torch.full((6,), 0.5)), log_likelihood)
    return Shape(
        target, float(energies.logsumexp(0)) - 6 * math.log(2), energies.softmax(0) @ states
    )


def no_gradient() -> Shape:
    """Laplace errors in three coordinates, computed in NumPy."""

    def log_likelihood(x: Tensor) -> np.ndarray:
        return -4 * np.abs(x.detach().cpu().numpy() - 1).sum(1)

    log_z, mean = _quadrature(lambda x: -0.5 * x**2 - _LOG_ROOT_2PI - 4 * (x - 1).abs(), -9, 9)
    return Shape(
        Posterior(D.Normal(torch.zeros(3), 1.0), log_likelihood), 3 * log_z, mean.expand(3)
    )


def hundred_dimensions() -> Shape:
    """A hundred log rates, each with a Poisson count of 2."""
    target = Posterior(D.Normal(torch.zeros(100), 1.0), lambda x: (2 * x - x.exp()).sum(1))
    log_z, mean = _quadrature(lambda x: -0.5 * x**2 - _LOG_ROOT_2PI + 2 * x - x.exp(), -9, 6)
    return Shape(target, 100 * log_z, mean.expand(100))


def skewed_walk() -> Shape:
    """A walk of forty steps, each the log of an exponential variable, with a long left tail."""

    def log_prob(x: Tensor) -> Tensor:
        steps = x.diff(dim=1, prepend=torch.zeros_like(x[:, :1]))
        return (steps - steps.exp()).sum(1)

    target = Density(log_prob, D.Normal(torch.zeros(40), 20.0))
    return Shape(target, 0.0, -np.euler_gamma * torch.arange(1.0, 41))


SHAPES = [
    gaussian, skewed, simplex, heavy_tails, funnel, banana, ring, unequal_modes, hard_boundary,
    discrete, no_gradient, hundred_dimensions, skewed_walk, uneven_groups, overdispersed_counts,
]  # fmt: skip


def _quadrature(
    log_density: Callable[[Tensor], Tensor], low: float, high: float, points: int = 90_001
) -> tuple[float, Tensor]:
    """The log of the integral, and the mean."""
    x = torch.linspace(low, high, points, dtype=torch.float64)
    values = log_density(x)
    return float(values.logsumexp(0) + (x[1] - x[0]).log()), values.softmax(0) @ x
