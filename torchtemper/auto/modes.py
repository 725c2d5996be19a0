"""Sort the ends of many climbs into distinct modes, each with a Gaussian approximation."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchtemper.auto.job import Job
from torchtemper.paths.particles import Particles
from torchtemper.runtime.precision import wide
from torchtemper.runtime.randomness import normal

_MOST_DENSE = 2048
_MOST_MODES = 48
_DEPTH = 25.0  # nats below the highest mode, beyond which only annealing is relied on
_PROBES = 16
_PAIRS = 128


@dataclass(frozen=True, eq=False)
class Mode:
    """A local maximum.

    Attributes:
        scale: `[d, d]` factor of the covariance, or `[d]` standard deviations, in float64.
        log_mass: The Laplace estimate of its part of Z.
        hits: How many climbs ended in it.
    """

    loc: Tensor
    scale: Tensor
    log_mass: float
    hits: int


def find_modes(job: Job, ends: Particles, width: Tensor, allowance: int) -> tuple[list[Mode], int]:
    """The distinct modes, highest first, and how many ends the allowance left unsorted."""
    heights, z = wide(ends.log_density), wide(ends.z)
    waiting = heights > heights.max() - _DEPTH - 2 * math.sqrt(z.shape[1])
    modes: list[Mode] = []
    limit = job.spent + allowance
    most = max(1, min(_MOST_MODES, 2**20 // z.shape[1] ** 2))
    while waiting.any() and len(modes) < most and (job.spent < limit or not modes):
        top = int(heights.masked_fill(~waiting, -math.inf).argmax())
        scale = _fit_scale(job, z[top], wide(width))
        if scale.ndim == 2:
            whitened, volume = torch.linalg.solve(scale, (z - z[top]).T).T, scale.slogdet()[1]
        else:
            whitened, volume = (z - z[top]) / scale, scale.log().sum()
        # A climb that stopped early still lies within the mode's bulk.
        own = waiting & (whitened.square().sum(1) < 4 + z.shape[1])
        log_mass = heights[top] + volume + 0.5 * z.shape[1] * math.log(2 * math.pi)
        modes.append(Mode(z[top], scale, float(log_mass), int(own.sum())))
        waiting &= ~own
    return modes, int(waiting.sum())


def _fit_scale(job: Job, centre: Tensor, width: Tensor) -> Tensor:
    """The scale at which the gradient, one unit out along each axis, is that of a standard normal.

    Such secants see the mode's real width where the Hessian would not: at a kink, or a flat top.
    """
    dense, dim = len(centre) <= _MOST_DENSE, len(centre)
    scale = (0.01 * width).diag() if dense else 0.01 * width
    for _ in range(8):
        if dense:
            curvature = _secants(job, centre, scale.T) @ scale
            values, axes = torch.linalg.eigh((curvature + curvature.T) / 2)
        else:
            signs = wide(
                normal(job.target.space.like.new_empty(_PROBES, dim), job.generator).sign()
            )
            values = (_secants(job, centre, signs * scale) * signs * scale).mean(0)
        factors = values.abs().clamp(1e-3, 1e6).rsqrt()
        scale = scale @ axes * factors if dense else scale * factors
        # No axis is wider than the region searched.
        relative = (scale / width[:, None]).norm(dim=0) if dense else scale / width
        scale = scale / (relative / 2).clamp(min=1)
        if factors[relative < 2].log().abs().le(0.3).all():
            break
    return scale


def centre_of_mass(job: Job, mode: Mode) -> Tensor:
    """Where a Gaussian of the mode's scale fits best: Newton steps on its mean log density.

    In many dimensions a slight skew puts the peak many standard deviations from the bulk.
    """
    like = job.target.space.like
    noise = wide(normal(like.new_empty(_PAIRS, len(mode.loc)), job.generator))
    factor = mode.scale
    offsets = noise @ factor.T if factor.ndim == 2 else noise * factor
    loc, best, best_height = mode.loc, mode.loc, -math.inf
    for _ in range(5):
        seen = job.path.evaluate(torch.cat([loc + offsets, loc - offsets]).to(like), 1.0, True)
        height = float(seen.log_density.mean())
        if not height > best_height:
            break
        assert seen.gradient is not None
        best, best_height, pull = loc, height, wide(seen.gradient).mean(0)
        loc = loc + 0.7 * (factor @ (pull @ factor) if factor.ndim == 2 else factor**2 * pull)
    return best


def _secants(job: Job, centre: Tensor, offsets: Tensor) -> Tensor:
    z = torch.cat([centre - offsets, centre + offsets]).to(job.target.space.like)
    gradient = job.path.evaluate(z, 1.0, gradient=True).gradient
    assert gradient is not None
    behind, ahead = wide(gradient).chunk(2)
    return (behind - ahead) / 2
