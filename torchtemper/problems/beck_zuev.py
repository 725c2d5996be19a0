"""The examples of Beck and Zuev (2012), section 3."""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Normal, Uniform

from torchtemper.nn.likelihoods.base import Named
from torchtemper.nn.likelihoods.builtin import GaussianLikelihood
from torchtemper.nn.module import ModulePosterior
from torchtemper.problems.base import Problem
from torchtemper.targets.functions import Posterior
from torchtemper.utils.randomness import seeded


def ten_means() -> Tensor:
    """`[10, 2]` means for `ten_modes`. The paper drew its own uniformly and does not list them."""
    return torch.tensor(np.random.default_rng(0).uniform(0, 10, (10, 2)), dtype=torch.float32)


def ten_modes() -> Problem:
    """Example 3.1: ten Gaussians of equal weight and standard deviation 0.1 on [0, 10]²."""
    return _mixture_on_cube(ten_means(), 0.1, 0.1, 0.0, 10.0)


def two_gaussians(dim: int) -> Problem:
    """Example 3.2: Gaussians of standard deviation 0.5 at ±(0.5, …, 0.5), on the cube [-2, 2]."""
    return _mixture_on_cube(torch.tensor([[0.5], [-0.5]]).expand(2, dim), 0.5, 1.0, -2.0, 2.0)


def expected_maximum(dim: int) -> float:
    """The posterior mean of the largest coordinate in `two_gaussians`: 2 - ∫ P(max ≤ t) dt.

    Example:
        >>> round(expected_maximum(20), 4)
        0.9242
    """
    t = torch.linspace(-2, 2, 4001, dtype=torch.float64)
    below = torch.special.ndtr((t - t.new_tensor([[0.5], [-0.5]])) / 0.5)
    below = (below - below[:, :1]) / (below[:, -1:] - below[:, :1])
    return 2 - float(torch.trapezoid(below.pow(dim).mean(0), t))


def ffnn() -> Problem:
    """Example 3.3: two tanh units and the noise's log precision, each with the prior N(0, 5²).

    Sign flips and swaps of the units make eight equal modes, narrow and hard to reach.
    """
    x = np.arange(1, 101) / 10
    noise = 0.1 * np.random.default_rng(1).standard_normal(len(x))
    y = (ffnn_truth(torch.from_numpy(x)).numpy() + noise).round(6)
    with seeded(0, 0, torch.device("cpu")):
        network = nn.Sequential(nn.Linear(1, 2), nn.Tanh(), nn.Linear(2, 1, bias=False))
    target = ModulePosterior(network, (x[:, None], y), _LogPrecisionNoise(), Normal(0.0, 5.0))
    return Problem(target, 64.865, 0.001)


def ffnn_truth(x: Tensor) -> Tensor:
    """The function behind the data of `ffnn`."""
    return 5 * torch.tanh(5 - x) - 5 * torch.tanh(2 - 3 * x)


class _LogPrecisionNoise(GaussianLikelihood):
    """Gaussian noise in the paper's parameter, log σ⁻², which a fixed proposal scale refers to."""

    def priors(self) -> dict[str, Normal]:
        return {"log_precision": Normal(0.0, 5.0)}

    def noise(self, output: Tensor, points: Named) -> Tensor:
        return super().noise(output, {"noise_scale": (-0.5 * points["log_precision"]).exp()})


def _mixture_on_cube(means: Tensor, sd: float, weight: float, low: float, high: float) -> Problem:
    dim = means.shape[1]
    constant = math.log(weight) - 0.5 * dim * math.log(2 * math.pi * sd**2)

    def log_likelihood(x: Tensor) -> Tensor:
        return constant + (-0.5 * (x[:, None] - means.to(x)).square().sum(-1) / sd**2).logsumexp(1)

    upper, lower = (torch.special.ndtr((edge - means.double()) / sd) for edge in (high, low))
    log_z = math.log(weight * (upper - lower).prod(1).sum()) - dim * math.log(high - low)
    return Problem(Posterior(Uniform(torch.full((dim,), low), high), log_likelihood), log_z)
