"""Targets with tails so heavy that some moments are infinite. Every truth is in closed form."""

import math

import torch
from torch import Tensor
from torch import distributions as D

from torchtemper.problems.shapes import Shape
from torchtemper.targets.functions import Density, Posterior


def tilted_cauchy() -> Shape:
    """A correlated Cauchy in three dimensions, from a normal reference that cuts off its tails.

    It has no mean, so the statistic is the log of the whitened distance from the centre.
    """
    centre = torch.tensor([1.0, -0.5, 0.0])
    whiten = torch.tensor([[1.0, 0.0, 0.0], [-1.5, 2.0, 0.0], [0.5, -1.0, 1.0]])

    def squared_distance(x: Tensor) -> Tensor:
        return ((x - centre) @ whiten.T).square().sum(1)

    target = Density(lambda x: -2 * squared_distance(x).log1p(), D.Normal(torch.zeros(3), 3.0))
    # The squared distance is χ²(3) / χ²(1), whose log has the mean ψ(3/2) - ψ(1/2) = 2.
    return Shape(
        target, math.log(math.pi**2 / 2), torch.tensor(1.0), lambda x: squared_distance(x).log() / 2
    )


def two_observations() -> Shape:
    """A normal's mean and variance from two observations, under a vague conjugate prior.

    The variance is inverse gamma with shape 1.5, and so has no sd. The mean is Student-t with three
    degrees of freedom. The statistic is the mean, and the log of the variance.
    """
    y, shape, rate, count = torch.tensor([0.4, 1.9]), 0.5, 0.5, 0.1
    prior = {
        "variance": D.InverseGamma(shape, rate),
        "mean": lambda variance: D.Normal(0.0, (variance / count).sqrt()),
    }

    def log_likelihood(p: dict[str, Tensor]) -> Tensor:
        squares = (y - p["mean"][:, None]).square().sum(1)
        return -0.5 * squares / p["variance"] - (2 * math.pi * p["variance"]).log()

    mean = float(y.sum()) / (count + 2)
    new_rate = rate + (float(y.square().sum()) - (count + 2) * mean**2) / 2
    log_z = shape * math.log(rate) - (shape + 1) * math.log(new_rate) + math.log(shape)
    log_z += 0.5 * math.log(count / (count + 2)) - math.log(2 * math.pi)
    log_variance = math.log(new_rate) - float(torch.tensor(shape + 1).digamma())
    return Shape(
        Posterior(prior, log_likelihood),
        log_z,
        torch.tensor([mean, log_variance]),
        lambda p: torch.stack([p["mean"], p["variance"].log()], 1),
    )


HEAVY_TAILED = [tilted_cauchy, two_observations]
