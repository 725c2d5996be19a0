"""The example of Evans (1991), section 5, with the schedules of its three tables."""

import math

import torch
from torch import Tensor
from torch.distributions import Normal

from torchtemper.problems.base import Problem
from torchtemper.targets.functions import Density

PEAK = 20.0
"""Every coordinate of the maximum, where the function is flat to fourth order."""

LOCATION = [
    *((t, 1, 2) for t in (20, 15, 10, 8, 6, 5)),
    *((t, 1, 3) for t in (4, 3, 2)),
    (1, 1, 4),
    *((t, 1, 2) for t in (0.9, 0.8, 0.7)),
]
"""Table 1, as rows of (t, u, iterations). It fits the mean only."""

MAXIMIZATION = [(t, 1, 3) for t in (1, 0.8, 0.6, 0.5, 0.4)]
"""Table 2."""

INTEGRATION = [(1, 1e2, 3), (1, 1e3, 3), (1, 1e5, 5), (1, 1e6, 23)]
"""Table 3."""


def log_f(x: Tensor) -> Tensor:
    """The log of equation (14): Πᵢ (1 + yᵢ²/2) φ(yᵢ), with y = x - 20."""
    half_square = 0.5 * (x - PEAK).square()
    return (half_square.log1p() - half_square).sum(-1) - 0.5 * x.shape[-1] * math.log(2 * math.pi)


def far_peak(dim: int = 20) -> Problem:
    """Equation (14) from N(0, I). The integral is 1.5^`dim`: 3325.2567 in the paper's 20."""
    return Problem(Density(log_f, Normal(torch.zeros(dim), 1.0)), dim * math.log(1.5))
