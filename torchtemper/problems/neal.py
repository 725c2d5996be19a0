"""The examples of Neal (1998), sections 5 and 6."""

import math
from pathlib import Path

import torch
from torch import Tensor
from torch.distributions import Cauchy, Gamma, Normal

from torchtemper.problems.base import Problem, read_columns
from torchtemper.targets.functions import Density, Posterior

_LOG_Z_ONE_MODE = 3 * math.log(2 * math.pi * 0.1**2)


def _bump(x: Tensor, centre: float, scale: float) -> Tensor:
    return -0.5 * (x - centre).square().sum(-1) / scale**2


def one_mode() -> Problem:
    """Six coordinates with mean 1 and standard deviation 0.1, from N(0, I)."""
    return Problem(
        Density(lambda x: _bump(x, 1, 0.1), Normal(torch.zeros(6), 1.0)), _LOG_Z_ONE_MODE
    )


def two_modes() -> Problem:
    """Equation (25): a third of the mass at 1, and two thirds in a narrower mode at -1."""

    def log_prob(x: Tensor) -> Tensor:
        return torch.logaddexp(_bump(x, 1, 0.1), math.log(128) + _bump(x, -1, 0.05))

    return Problem(Density(log_prob, Normal(torch.zeros(6), 1.0)), math.log(3) + _LOG_Z_ONE_MODE)


def regression(data: Path, cauchy: bool) -> Problem:
    """Section 6, on Radford Neal's simulated `regression.csv`, with a Gaussian or Cauchy prior."""
    columns = read_columns(data / "regression.csv")
    y = columns.pop("y")
    x = torch.stack(list(columns.values()))
    family = Cauchy if cauchy else Normal
    prior = {
        "noise_precision": Gamma(0.5, 0.005),
        "precision": Gamma(0.25, 0.000625),
        "w": lambda precision: family(precision.new_zeros(len(x)), precision.rsqrt()),
    }

    def log_likelihood(p: dict[str, Tensor]) -> Tensor:
        tau, squares = p["noise_precision"], (p["w"] @ x - y).square().sum(-1)
        return 0.5 * len(y) * (tau.log() - math.log(2 * math.pi)) - 0.5 * tau * squares

    target = Posterior(prior, log_likelihood)
    return Problem(target, -158.24, 0.04) if cauchy else Problem(target, -158.654, 0.001)
