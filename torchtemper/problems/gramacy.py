"""The mixture of Gramacy, Samworth and King (2010), section 3.1."""

import math

import torch
from torch import Tensor
from torch.distributions import Normal

from torchtemper.problems.base import Problem
from torchtemper.targets.functions import Density

_COMPONENTS = [(0.6, -8.0, 0.5), (0.4, 8.0, 0.9)]


def two_normals() -> Problem:
    """Equation (9): 0.6 N(-8, 0.5²) + 0.4 N(8, 0.9²), from N(0, 10²)."""

    def log_prob(x: Tensor) -> Tensor:
        left, right = (
            math.log(weight / sd / math.sqrt(2 * math.pi)) - 0.5 * ((x - mean) / sd).square()
            for weight, mean, sd in _COMPONENTS
        )
        return torch.logaddexp(left, right)

    return Problem(Density(log_prob, Normal(0.0, 10.0)), 0.0)


def two_normals_cdf(x: Tensor) -> Tensor:
    """The distribution function of `two_normals`."""
    left, right = (weight * torch.special.ndtr((x - mean) / sd) for weight, mean, sd in _COMPONENTS)
    return left + right
