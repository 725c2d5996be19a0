"""The one-dimensional sequences of Neal (2005), sections 3.2 and 4."""

import math
from dataclasses import dataclass

import torch
from torch import Size, Tensor
from torch.distributions import Gamma, constraints

from torchtemper.kernels.random_walk import RandomWalk
from torchtemper.paths.custom import CustomPath
from torchtemper.targets.functions import Density


@dataclass(frozen=True)
class PowerSequence:
    """p_η(x) ∝ exp(-|(x - ηt)/s^η|^q), for which Z₁/Z₀ = s. An infinite q gives uniforms.

    It is its own reference: `sample` and `log_prob` are those of η = 0, normalised.

    Example:
        >>> PowerSequence(s=0.5, t=0.0, q=math.inf).log_density(torch.tensor([0.4, 0.6]), 1.0).exp()
        tensor([0.5000, 0.0000])
    """

    s: float
    t: float
    q: float

    support = constraints.real

    @property
    def log_z(self) -> float:
        return math.log(self.s)

    def log_density(self, x: Tensor, eta: Tensor | float) -> Tensor:
        constant = math.log(2) + math.lgamma(1 + 1 / self.q)
        return -((x - eta * self.t) / self.s**eta).abs().pow(self.q) - constant

    def sample(self, shape: Size, eta: float = 0.0) -> Tensor:
        """Exact draws, from the global generator: a uniform whose width is random."""
        one = torch.ones((), dtype=torch.float64, device="cpu")
        width = Gamma(one + 1 / self.q, one).sample(shape) ** (1 / self.q)
        return eta * self.t + self.s**eta * width * (2 * torch.rand_like(width) - 1)

    def log_prob(self, x: Tensor) -> Tensor:
        return self.log_density(x, 0.0)

    def target(self) -> Density:
        return Density(lambda x: self.log_density(x, 1.0), self)

    def path(self) -> CustomPath:
        return CustomPath(self.log_density)

    def kernel(self) -> RandomWalk:
        """The paper's move: a random walk with standard deviation s^η."""
        return RandomWalk(lambda eta: self.s**eta)
