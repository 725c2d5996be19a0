"""Crank-Nicolson steps preconditioned by a Student-t density, for targets with no gradient.

In coordinates u whitened by the level's mean and covariance, propose

    u′ = √(1 - ε²) u + ε √s ξ,    ξ ~ N(0, I),    s = (ν + |u|²) / χ²(ν + d).

That is reversible for a Student-t with ν degrees of freedom, so only the target's departure from
it is tested. At ε = 1 it is nearly an independent draw, and one evaluation does what a random walk
does in a dozen. Where the level is far from that shape, ε shrinks and it becomes a random walk.

Grumitt and others (2024), https://arxiv.org/abs/2407.07781
"""

import math

import torch
from torch import Generator, Tensor

from torchtemper.kernels import metric
from torchtemper.kernels.base import Move, Tuning
from torchtemper.kernels.continuous import ContinuousKernel
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.stats.circular import wrapped
from torchtemper.utils.randomness import normal

_DEGREES = 8  # heavy enough for exponential tails, and close enough to a normal to be accepted
_LEAST_PROGRESS = 0.01  # of one step, so that the number of steps stays finite


class CrankNicolson(ContinuousKernel):
    """So many steps as about halve the memory of the start, up to `max_steps`."""

    def __init__(self, max_steps: int) -> None:
        super().__init__(mass="dense")
        self.max_steps = max_steps

    def step(self, path: Path, particles: Particles, tuning: Tuning, generator: Generator) -> Move:
        steps, total = round(tuning["steps"]), torch.zeros_like(particles.beta)
        for _ in range(steps):
            z, log_correction = self._propose(particles, tuning, generator)
            proposal = path.evaluate(z, particles.beta)
            move = self.accept(particles, proposal, log_correction, generator)
            particles, total = move.particles, total + move.acceptance
        return Move(particles, total / steps)

    def initial_tuning(self, like: Tensor) -> Tuning:
        centre = like.new_zeros(len(self.columns))
        return {**super().initial_tuning(like), "centre": centre, "steps": 1.0}

    def calibrate(
        self, path: Path, tuning: Tuning, particles: Particles, weights: Tensor
    ) -> Tuning:
        z = self._cloud(particles, weights)
        return {**metric.fit(tuning, z, None, weights)[0], "centre": weights @ z}

    def adapt(self, tuning: Tuning, move: Move, weights: Tensor, rate: float) -> Tuning:
        size = super().adapt(tuning, move, weights, rate)["step_size"].clamp(max=1)
        progress = float(weights @ move.acceptance * (1 - (1 - size**2).sqrt()))
        steps = min(self.max_steps, max(1.0, 0.5 / max(progress, _LEAST_PROGRESS)))
        return {**tuning, "step_size": size, "steps": float(steps)}

    def _propose(
        self, particles: Particles, tuning: Tuning, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """The coordinates, and log q(old | new) - log q(new | old)."""
        factor, size, offset = tuning["factor"], tuning["step_size"], self._read(particles.z)
        offset = wrapped(offset - tuning["centre"], self._angles)
        u = torch.linalg.solve_triangular(factor.mT, offset, upper=True, left=False)
        degrees, before = _DEGREES + u.shape[1], _DEGREES + u.square().sum(1)
        chi_square = normal(u.new_empty(len(u), degrees), generator).square().sum(1)
        noise = (before / chi_square).sqrt()[:, None] * normal(u, generator)
        new = (1 - size**2).clamp(min=0).sqrt() * u + size * noise
        log_correction = degrees / 2 * ((_DEGREES + new.square().sum(1)) / before).log()
        if self._angles is not None:  # the reference covers one turn about its centre
            beyond = ((new @ factor.mT).abs() > math.pi) & self._angles
            log_correction = log_correction.masked_fill(beyond.any(1), -math.inf)
        return self._add(particles.z, (new - u) @ factor.mT), log_correction

    def _first_step_size(self) -> float:
        return 1.0

    def _wanted_acceptance(self) -> float:
        return 0.25
