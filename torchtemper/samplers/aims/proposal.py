"""The global proposal of AIMS: one Metropolis step from a weighted sample (Beck and Zuev 2012)."""

import math
from dataclasses import dataclass, field

import torch
from torch import Generator, Tensor

from torchtemper.evaluation.evaluator import chunk_for
from torchtemper.families.mixture import Mixture, log_peak
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.samplers.aims.coordinates import Coordinates
from torchtemper.serialization.records import record
from torchtemper.utils.heartbeat import pulse
from torchtemper.utils.precision import to_float64
from torchtemper.utils.randomness import normal

_DEGREES = 3


@record("aims_centres")
@dataclass(frozen=True, eq=False)
class Centres:
    """The distinct states θᵢ of a level in the coordinates `chart`, and log πⱼ(θᵢ)."""

    chart: Coordinates
    x: Tensor
    log_density: Tensor


@record("aims_step")
@dataclass(frozen=True, eq=False)
class LocalStep:
    """With u = factor⁻¹ (x - middle), the local proposal u' ~ N(memory × u, I).

    Memory 1 is the paper's random walk. A smaller one gives the preconditioned Crank-Nicolson (pCN)
    step, which is reversible for N(0, I / (1 - memory²)) and stays acceptable in many dimensions.
    `weights` are the chances wᵢ of starting from each centre; the paper's are the normalised
    importance weights πⱼ(θᵢ) / πⱼ₋₁(θᵢ).
    """

    weights: Tensor
    middle: Tensor
    factor: Tensor
    memory: float = 1.0

    def draw(self, x: Tensor, like: Tensor, generator: Generator) -> Tensor:
        """A step from each of `x`. `like` has its shape, on the generator's device."""
        noise = to_float64(normal(like, generator))
        return torch.lerp(self.middle, x, self.memory) + noise @ self.factor.mT

    def relative_log_density(self, x: Tensor, log_density: Tensor) -> Tensor:
        """log πⱼ relative to the measure for which steps are symmetric, for the local test."""
        return log_density + 0.5 * (1 - self.memory**2) * self.whiten(x).square().sum(1)

    def log_prob(
        self, centres: Centres, x: Tensor, log_density: Tensor, without: Tensor | None = None
    ) -> Tensor:
        """The log of π̂(x) = Σᵢ wᵢ q(x | θᵢ) min(1, πⱼ(x) / πⱼ(θᵢ)), a block of rows at a time.

        It is the density of being drawn and passing the local Metropolis test, so its integral is
        below 1. `without` names one centre for each point to leave out.
        """
        u, means = self.whiten(x), self.memory * self.whiten(centres.x)
        at_x = self.relative_log_density(x, log_density)
        at_centres = self.relative_log_density(centres.x, centres.log_density)
        offsets = self.weights.log() - 0.5 * means.square().sum(1)
        sums, size = x.new_empty(len(x)), chunk_for(16 * len(means), x.device)
        for first in range(0, len(x), size):
            pulse()
            rows = slice(first, first + size)
            terms = (at_x[rows, None] - at_centres).clamp_(max=0).add_(offsets)
            terms.addmm_(u[rows], means.mT)
            if without is not None:
                terms.scatter_(1, without[rows, None], torch.finfo(x.dtype).min)
            top = terms.amax(1, keepdim=True)
            # The floor changes no sum, and spares exp its slow path for underflow.
            sums[rows] = terms.sub_(top).clamp_(min=-60).exp_().sum(1).log() + top[:, 0]
        return sums - 0.5 * (u.square() + math.log(2 * math.pi)).sum(1) - self.log_volume

    @property
    def log_volume(self) -> Tensor:
        return self.factor.diagonal().log().sum()

    def whiten(self, x: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(
            self.factor.mT, x - self.middle, upper=True, left=False
        )


@record("aims_guard")
@dataclass(frozen=True, eq=False)
class DefensiveStep(LocalStep):
    """A Student-t draw with no local test, which keeps the proposal's tails above the target's."""

    def draw(self, x: Tensor, like: Tensor, generator: Generator) -> Tensor:
        squares = to_float64(normal(like.new_empty(len(x), _DEGREES), generator)).square()
        noise = to_float64(normal(like, generator)) * squares.mean(1, keepdim=True).rsqrt()
        return self.middle + noise @ self.factor.mT

    def relative_log_density(self, x: Tensor, log_density: Tensor) -> Tensor:
        return torch.zeros_like(log_density)

    def log_prob(
        self, centres: Centres, x: Tensor, log_density: Tensor, without: Tensor | None = None
    ) -> Tensor:
        dim, squares = x.shape[1], self.whiten(x).square().sum(1)
        peak = log_peak(dim, _DEGREES) - self.log_volume
        return peak - (dim + _DEGREES) / 2 * (squares / _DEGREES).log1p()


@record("aims_patches")
@dataclass(frozen=True, eq=False)
class PatchStep(DefensiveStep):
    """A draw from a mixture of small Student-t densities, with no local test."""

    patches: Mixture = field(kw_only=True)

    def draw(self, x: Tensor, like: Tensor, generator: Generator) -> Tensor:
        return self.patches.sample((len(x),))

    def log_prob(
        self, centres: Centres, x: Tensor, log_density: Tensor, without: Tensor | None = None
    ) -> Tensor:
        return self.patches.log_prob(x)


@record("aims_proposal")
@dataclass(frozen=True, eq=False)
class GlobalProposal:
    """π̂ = Σᵢ wᵢ K(· | θᵢ), where the Metropolis step K takes one of `steps`, by `shares`.

    With the chance `reference_share`, a draw from the path's reference takes that step's place.
    """

    centres: Centres
    steps: list[LocalStep]
    shares: list[float]
    reference_share: float = 0.0

    @property
    def scale(self) -> Tensor:
        """The first step's standard deviation: the geometric mean over its axes."""
        return (self.steps[0].log_volume / self.centres.x.shape[1]).exp()

    def log_prob(self, x: Tensor, log_density: Tensor, without: Tensor | None = None) -> Tensor:
        """log π̂(x) without the reference, for points at which log πⱼ is `log_density`."""
        parts = [
            math.log(share) + step.log_prob(self.centres, x, log_density, without)
            for step, share in zip(self.steps, self.shares, strict=True)
        ]
        return torch.stack(parts).logsumexp(0)


def with_reference(log_prob: Tensor, share: float, path: Path, particles: Particles) -> Tensor:
    """`log_prob` at the particles, mixed with a `share` of the path's normalised reference."""
    if share == 0:
        return log_prob
    reference = to_float64(particles.log_density) + path.increment(particles, 0.0)
    return torch.logaddexp(log_prob + math.log1p(-share), reference + math.log(share))
