"""The prior under ever tighter constraints on a score."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.targets.inspection import GradientSupport, gradient_support_of
from torchtemper.utils.precision import to_float64


class ConstraintPath(Path):
    """At β = j/n, the prior where the score exceeds the j-th of n `thresholds`; at 0, all of it.

    The target's log likelihood plays the score. Particles keep it, so a change of β is free, and
    only the prior's gradient is used.
    """

    nested = True
    starts_normalized = _ends_at_target = True
    _stateless = False

    thresholds: Tensor

    def coefficients(self, beta: Tensor) -> Sequence[Tensor]:
        return torch.ones_like(beta), torch.zeros_like(beta)

    def terms(self, z: Tensor, beta: Tensor, *rows: Tensor) -> Sequence[Tensor]:
        log_prior, score, _ = self.target.terms(z, *rows)
        return log_prior, score.detach()

    def _allows(self, terms: Tensor, beta: Tensor) -> Tensor:
        number = (beta * len(self.thresholds)).round().long()
        return (number == 0) | (terms[:, 1] > self.thresholds[number - 1])

    def _temper(
        self,
        z: Tensor,
        beta: Tensor,
        terms: Tensor,
        gradients: Tensor | None = None,
        multipliers: Tensor | None = None,
    ) -> Particles:
        free = super()._temper(z, beta, terms, gradients, multipliers)
        log_density = torch.where(self._allows(terms, beta), free.log_density, -math.inf)
        return replace(free, log_density=log_density)

    def _log_ratio(self, particles: Particles, beta: Tensor, evaluated: Particles | None) -> Tensor:
        alive = self._allows(particles.terms, beta) & (particles.log_density > -math.inf)
        return to_float64(alive).log()

    def _inspect(self) -> GradientSupport:
        super()._inspect()
        space = self.target.space
        self.thresholds = space.like.new_full((1,), -math.inf)
        return gradient_support_of(
            "the prior's log_prob", lambda z: space.locate(z).log_prior, space
        )


class ContourPath(ConstraintPath):
    """The same with a true likelihood for its score, which is traced whenever the prior is."""

    def _inspect(self) -> GradientSupport:
        self.thresholds = self.target.space.like.new_full((1,), -math.inf)
        return Path._inspect(self)
