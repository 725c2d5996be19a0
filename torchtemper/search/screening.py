"""Look among very many points for the few that lie in the basin of an unknown mode.

Optimising them all would cost dozens of evaluations each, and nearly all would end in known modes.
So each is evaluated once. Those that the known modes explain worst take a few gradient steps, and
those that are then high yet far from the known modes are optimised, in ever smaller numbers.
"""

import math

import torch
from torch import Tensor

from torchtemper.engine.context import RunContext
from torchtemper.paths.particles import Particles
from torchtemper.search.lbfgs import batched_lbfgs, has_arrived
from torchtemper.search.modes import Mode
from torchtemper.utils.precision import to_float64, to_like

_ONE_IN = 16  # points goes on by each of the two signs, so that the steps add under half the cost
_GRADIENT_STEPS = 3  # the first reaches the top of a round mode, and the others mend an overshoot
_HEATS = ((128, 10), (16, 100))  # how many points are left, and their most steps of L-BFGS


def screen(
    context: RunContext, z: Tensor, modes: list[Mode], width: Tensor, brief: bool = False
) -> Particles:
    """Optima from the most promising of `[n, dim]` points, given the known `modes`.

    Args:
        width: `[dim]` rough widths of the region searched.
        brief: Stop after the first heat, unless a point stands higher than a known mode's tail can.
    """
    path = context.path
    peaks = path.evaluate(to_like(torch.stack([mode.loc for mode in modes]), z), 1.0)
    points, count = path.evaluate(z, 1.0, gradient=True), len(z) // _ONE_IN
    chosen = [_highest(sign, count) for sign in (_misfit(points, peaks), _novelty(points, modes))]
    points = _ascend(
        context, points[torch.cat([rows.to(z.device) for rows in chosen]).unique()], peaks, width
    )
    for count, steps in _HEATS:
        starts = points[_highest(_novelty(points, modes), count).to(z.device)]
        if has_arrived(torch.cat([starts.log_density, peaks.log_density])).all():
            return starts
        points = batched_lbfgs(context, starts.z, width, steps, random=True)
        bulk = peaks.log_density.min() + (z.shape[1] + 1) / 2 * math.log1p(z.shape[1])
        if brief and not (_novelty(points, modes) > float(bulk)).any():
            return points[:0]
    return points


def _highest(scores: Tensor, count: int) -> Tensor:
    return scores.nan_to_num(-torch.inf).topk(min(count, len(scores))).indices


def _misfit(points: Particles, peaks: Particles) -> Tensor:
    """How badly the gradient suits every known mode.

    On a normal mode of any shape, the tangent at a point rises on the way to the maximum by twice
    as much as the log density does.
    """
    assert points.gradient is not None
    rise = points.gradient @ peaks.z.T - (points.gradient * points.z).sum(1, keepdim=True)
    gap = peaks.log_density - points.log_density[:, None]
    misfit = ((rise - 2 * gap).abs() / (1 + gap.abs())).amin(1)
    return torch.where(points.gradient.any(1), misfit, 0.0)


def _novelty(points: Particles, modes: list[Mode]) -> Tensor:
    """The log density over that of a Cauchy on the nearest known mode, up to a constant."""
    z = to_float64(points.z)
    nearest = torch.stack([mode.squared_distance(z) for mode in modes]).amin(0)
    return to_float64(points.log_density) + (z.shape[1] + 1) / 2 * nearest.log1p()


def _ascend(context: RunContext, points: Particles, peaks: Particles, width: Tensor) -> Particles:
    """Steps that would reach the top of a round mode as high as the known ones (Polyak's rule)."""
    length = torch.ones_like(points.beta)
    for _ in range(_GRADIENT_STEPS):
        assert points.gradient is not None
        gap = to_like((peaks.log_density.max() - points.log_density).clamp(min=1), length)
        gradient = points.gradient * width
        step = gradient * (2 * length * gap / gradient.square().sum(1))[:, None]
        there = context.path.evaluate(
            points.z + width * step.nan_to_num(0.0).clamp(-1, 1), 1.0, True
        )
        better = there.log_density > points.log_density
        points, length = there.where(better, points), torch.where(better, length, length / 2)
    return points
