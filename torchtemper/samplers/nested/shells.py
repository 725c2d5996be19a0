"""The particles that each threshold dropped, and the error of the mass that they add up to."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtemper.paths.particles import Particles
from torchtemper.serialization.records import record
from torchtemper.stats.weights import sum_by_group
from torchtemper.utils.precision import to_float64


@record("shell")
@dataclass(frozen=True, eq=False)
class Shell:
    """What one threshold did to n particles.

    Attributes:
        dead: Those that it dropped, as particles of the posterior.
        log_weights: Theirs. The weights of all the shells add up to Z.
        dropped: `[n]`, which those were.
        ancestors: `[n]`, the first draw from which each particle descends.
    """

    dead: Particles
    log_weights: Tensor
    dropped: Tensor
    ancestors: Tensor

    @classmethod
    def below(
        cls, threshold: Tensor, particles: Particles, ancestors: Tensor, log_volume: float
    ) -> "Shell":
        """Of live `particles` that stand for the prior mass exp(`log_volume`)."""
        dropped = particles.terms[:, 1] <= threshold
        z, terms = particles.z[dropped], particles.terms[dropped]
        dead = Particles(z, torch.ones_like(terms[:, 0]), terms.sum(1), terms)
        log_weights = to_float64(terms[:, 1]) + log_volume - math.log(len(particles))
        return cls(dead, log_weights, dropped, ancestors)


def variances(shells: list[Shell], log_z: Tensor) -> tuple[Tensor, Tensor]:
    """Of log Z: by the families of the particles, and what perfect mixing would give.

    At a threshold, a particle that is dropped is worth its weight, and one that goes on an even
    share of all the later weight. What it is worth above the mean is its part of the error. Those
    parts are summed by family, since families are nearly independent (Chan and Lai 2013).
    """
    n, later = len(shells[0].dropped), torch.zeros_like(log_z)
    by_family, by_particle = log_z.new_zeros(n), torch.zeros_like(log_z)
    for shell in reversed(shells):
        weights, dropped = (shell.log_weights - log_z).exp(), shell.dropped.to(log_z.device)
        worth = (later / max(1, n - len(weights))).repeat(n).masked_scatter(dropped, weights)
        gains, later = worth - worth.mean(), later + weights.sum()
        by_family += sum_by_group(gains, shell.ancestors)
        by_particle += gains.square().sum()
    return by_family.square().sum() * n / (n - 1), by_particle * n / (n - 1)
