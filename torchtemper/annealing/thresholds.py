"""A pilot's steps up a `ConstraintPath`: choose a threshold, and mix the particles above it."""

import math

from torch import Tensor

from torchtemper.annealing.pilot import mix
from torchtemper.engine.context import RunContext
from torchtemper.kernels.base import Tuning
from torchtemper.paths.constrained import ConstraintPath
from torchtemper.paths.particles import Particles
from torchtemper.stats.resampling import systematic

Mixed = tuple[Particles, Tuning, int]
"""Equally weighted particles, the kernel's tuning for them, and the moves that mixed them."""


def threshold_keeping(scores: Tensor, share: float) -> Tensor:
    """The score that `share` of them exceed, lowered if need be so that some do despite ties.

    They must not all be equal.
    """
    quantile = scores.sort().values[round((1 - share) * len(scores)) - 1]
    return quantile.minimum(scores[scores < scores.max()].max())


def mixed(context: RunContext, particles: Particles, tuning: Tuning) -> Mixed:
    """From those of the particles that have any density."""
    path, alive = context.path, (particles.log_density > -math.inf).to(particles.z)
    # Fitted before they are copied, or a covariance would seem surer than it is.
    tuning = context.kernel.calibrate(path, tuning, particles, alive / alive.sum())
    found = mix(context, particles[systematic(alive, len(alive), context.generator)], tuning)
    path.stats.refuse_infinity(path.target.role, path.target.space)
    return found


def mixed_above(
    context: RunContext, particles: Particles, tuning: Tuning, threshold: Tensor
) -> Mixed:
    """As many particles again, from those above `threshold`, which becomes the path's only one."""
    path = context.path
    assert isinstance(path, ConstraintPath)
    path.thresholds = threshold[None]
    return mixed(context, path.shift(particles, 1.0)[0], tuning)
