"""Climb a peak of any narrowness from its flank, and weigh it, with or without gradients.

Its mass is found by importance sampling, so a poor measure of its shape seldom overstates it.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtemper.annealing.pilot import mix
from torchtemper.engine.context import RunContext
from torchtemper.kernels.defaults import repeated_walk, walk_steps
from torchtemper.paths.particles import Particles
from torchtemper.search.differences import DifferencedPath
from torchtemper.search.laplace import fit_scale, narrow_widths
from torchtemper.search.lbfgs import batched_lbfgs
from torchtemper.search.modes import Mode
from torchtemper.search.optima import prior_width
from torchtemper.serialization.records import record
from torchtemper.stats.scales import Dense, Scale
from torchtemper.stats.weights import effective_size, log_mean_exp, log_mean_se
from torchtemper.utils.portable import cholesky
from torchtemper.utils.precision import to_float64, to_like
from torchtemper.utils.randomness import normal, uniform

_ROUNDS, _POINTS = 16, 64  # of the random search
_LOG_SHORTEST = 9.0  # its steps are down to 1e-4 of the given spread
_MOST_STEPS = 200  # of L-BFGS, which takes a few dozen on a peak whose axes differ tenfold
_DIFFERENCE = 0.3  # of the peak's width along an axis: far above rounding, and still on the peak
_DRAWS, _LEAST_ESS = 512, 32  # which weigh a normal peak to 3%; with fewer effective, it is not one
_WALKERS, _WALKS, _POOLED = 128, 32, 8  # moves to spread a thousandfold; the last, which are fitted
_USUAL_COST = 2048, 12  # evaluations, and more for each squared dimension without a gradient


@record("spike")
@dataclass(frozen=True, eq=False)
class Spike:
    """A `mode` whose `log_mass` is that above some height, and the standard `error` of that.

    Unless it is `weighed`, its shape was not found, and its mass may be far greater.
    """

    mode: Mode
    error: float
    weighed: bool


def weighing_cost(dim: int, smooth: bool) -> int:
    """The evaluations that `weigh_spike` usually takes."""
    return _USUAL_COST[0] + _USUAL_COST[1] * dim * (1 if smooth else dim)


def weigh_spike(
    context: RunContext,
    z: Tensor,
    spread: Tensor,
    height: float,
    least_mass: float,
    smooth: bool,
    allowance: int,
) -> Spike:
    """The peak that the `[dim]` point `z` is on, and its mass above the log density `height`.

    Args:
        spread: `[dim]` widths of the posterior around it.
        least_mass: A log mass that is negligible.
        smooth: The path's gradient can be followed.
        allowance: The evaluations that a peak far from normal may take.
    """
    path, dim, width = context.path, len(z), to_float64(prior_width(context.path.target.space))
    top, climbing = path.evaluate(z[None], 1.0), context
    if not smooth:
        top = random_search(context, top, spread)
        spread = to_like(narrow_widths(context, to_float64(top.z[0]), width), z)
        climbing = replace(context, path=DifferencedPath(path, _DIFFERENCE * spread))
    top = batched_lbfgs(climbing, top.z, spread, _MOST_STEPS, width)
    centre = to_float64(top.z[0])
    widths = narrow_widths(context, centre, width)
    scale = fit_scale(climbing, centre, width, widths)
    spike = _weighed(context, centre, scale, height)
    laplace = top.log_density[0].item() + float(scale.log_volume()) + dim * math.log(math.tau) / 2
    if smooth and laplace < least_mass:  # as in the neck of a funnel
        return replace(spike, weighed=True)
    if spike.weighed or allowance < _WALKERS * _WALKS * walk_steps(dim):
        return spike
    walked = _weighed(context, *_shape_by_walking(context, top.z, to_like(widths, z)), height)
    return max(spike, walked, key=lambda each: (each.weighed, each.mode.log_mass))


def random_search(context: RunContext, points: Particles, spread: Tensor) -> Particles:
    """The highest point after rounds of normal steps, of every length, from the highest so far."""
    for _ in range(_ROUNDS):
        top = points.z[points.log_density.argmax()]
        lengths = (-_LOG_SHORTEST * uniform(top.new_empty(_POINTS, 1), context.generator)).exp()
        steps = lengths * spread * normal(top.new_empty(_POINTS, len(top)), context.generator)
        points = context.path.evaluate(torch.cat([top[None], top + steps]), 1.0)
    return points[points.log_density.argmax()[None]]


def _weighed(context: RunContext, centre: Tensor, scale: Scale, height: float) -> Spike:
    like, dim = context.path.target.space.like, len(centre)
    widening = math.sqrt(1 + dim**-0.5)  # covers a skewed peak, and costs little in any dimension
    noise = to_float64(normal(like.new_empty(_DRAWS, dim), context.generator))
    z = to_like(centre + scale.push(widening * noise), like)
    log_density = to_float64(context.path.evaluate(z, 1.0).log_density)
    log_weights = log_density.masked_fill(log_density <= height, -math.inf) + scale.log_volume()
    log_weights += 0.5 * (noise.square() + math.log(2 * math.pi * widening**2)).sum(1)
    mode = Mode(centre, scale, float(log_mean_exp(log_weights)), 0)
    error, ess = log_mean_se(log_weights), effective_size(log_weights)
    return Spike(mode, float(error.nan_to_num(0.0)), bool(ess >= _LEAST_ESS))


def _shape_by_walking(context: RunContext, top: Tensor, widths: Tensor) -> tuple[Tensor, Scale]:
    """The mean and the scale of random walks from the top, which fill a peak with edges too."""
    path, dim = context.path, len(widths)
    context = replace(context, kernel=(kernel := repeated_walk(dim).bind(path)))
    first = path.evaluate(top.repeat(_WALKERS, 1), 1.0)
    near = path.evaluate(top + widths * normal(first.z, context.generator) / dim, 1.0)
    walkers = near.where(near.log_density > first.log_density - 1, first)
    tuning, equal, seen = kernel.initial_tuning(top), torch.full_like(first.beta, 1 / _WALKERS), []
    for _ in range(_WALKS):
        tuning = kernel.calibrate(path, tuning, walkers, equal)
        walkers, tuning, _ = mix(context, walkers, tuning, most_moves=1)
        seen.append(walkers.z)
    z = to_float64(torch.cat(seen[-_POOLED:]))
    factor, failed = cholesky((z - z.mean(0)).T @ (z - z.mean(0)) / len(z))
    return z.mean(0), Scale(to_float64(widths)) if failed else Dense(factor)
