"""Maximise the target from many starts at once, by L-BFGS (Nocedal 1980)."""

import math
from functools import partial

import torch
from torch import Tensor

from torchtemper.engine.context import RunContext
from torchtemper.paths.particles import Particles
from torchtemper.stats.circular import wrapped
from torchtemper.targets.batch import PosteriorBatch
from torchtemper.targets.unchecked import unchecked
from torchtemper.utils.precision import to_float64
from torchtemper.utils.trees import select

_MEMORY = 20  # pairs of steps and gradient changes; the top of the usual range, as they are cheap
_PATIENCE = 10  # evaluations between tests of convergence, enough for a line search to recover
_CONVERGED = 1e-2  # nats gained over _PATIENCE evaluations, far inside a mode's bulk
_AGREED = 1e-3  # nats between the highest and the lowest of random starts that have all arrived
_FIRST_STEP = 0.1  # of the region's width, so that a start stays in its own basin
_ARMIJO = 1e-4  # the usual share of the predicted gain that a step must reach
_LEAST_CURVATURE = 1e-8  # a cosine; a pair below it would make the inverse Hessian singular
_EXPAND, _BACKTRACK = 3, 4  # factors of the line search, unequal so that it cannot cycle


def batched_lbfgs(
    context: RunContext,
    z: Tensor,
    scale: Tensor,
    most_steps: int,
    reach: Tensor | None = None,
    *,
    random: bool = False,
) -> Particles:
    """Local maxima of the target by L-BFGS.

    Each start has its own memory and line search, and all share one evaluation a step.
    `torch.optim.LBFGS` would join them into one problem, with one line search.

    Args:
        scale: `[dim]` rough widths, which precondition the steps.
        reach: `[dim]` widths of the region to search, by default `scale`; no step is longer.
        random: The starts are many and independent, so they reach one height only at a maximum.
    """
    target, stats = context.path.target, context.path.stats
    climb, spent = partial(_climb, context, z, scale, most_steps, reach, random), stats.evaluations
    # A batch keeps no record of failures, and counts faults for each problem.
    if not (z.is_cpu or target.failures.first or isinstance(target, PosteriorBatch)):
        if (optima := climb(hasty=True)) is not None and not target.failures.first:
            return optima
        stats.evaluations = spent  # so that a budget goes as far as on the CPU
    optima = climb(hasty=False)
    assert optima is not None
    return optima


def has_arrived(heights: Tensor) -> Tensor:
    """Which starts are as high as the highest."""
    return heights > heights.max() - _AGREED


def _climb(
    context: RunContext,
    z: Tensor,
    scale: Tensor,
    most_steps: int,
    reach: Tensor | None,
    random: bool,
    hasty: bool,
) -> Particles | None:
    """A `hasty` climb validates only its ends, and gives None if it meets NaN or zero density."""
    path, beta, scale = context.path, torch.ones_like(z[:, 0]), to_float64(scale)
    multipliers = path.stacked_coefficients(beta)

    def measure(z: Tensor) -> tuple[Tensor, Tensor]:
        if hasty:
            with unchecked(path.target):
                here = path.evaluate_on_trajectory(z, beta, multipliers)
        else:
            here = path.evaluate_at_fixed_beta(z, beta)
        assert here.gradient is not None
        return to_float64(here.log_density), to_float64(here.gradient) * scale

    limit = None if reach is None else to_float64(reach) / scale
    height, gradient = measure(z)
    memory, gamma = _Memory(gradient), _FIRST_STEP / gradient.norm(dim=1).clamp(min=1e-30)
    length = ones = torch.ones_like(gamma)
    earlier = lowest = height
    period = _PATIENCE // 2 if random else _PATIENCE
    for count in range(1, most_steps + 1):
        direction = memory.direction(gradient, gamma)
        longest = (direction if limit is None else direction / limit).abs().amax(1)
        step = direction * (length / longest.clamp(min=1))[:, None]
        ahead = wrapped(z + (step * scale).to(z), path.target.space.angles)
        new_height, new_gradient = measure(ahead)
        better = new_height > height.add((step * gradient).sum(1).clamp(min=0), alpha=_ARMIJO)
        lowest = lowest.minimum(new_height)

        change = gradient - new_gradient
        curvature, size = (step * change).sum(1), change.norm(dim=1)
        learned = better & (curvature > _LEAST_CURVATURE * step.norm(dim=1) * size)
        memory.add(learned, step, change, curvature)
        gamma = torch.where(learned, curvature / size.square(), gamma)
        # Where the gradient steepens, the model knows nothing yet: go further next time.
        length = ones.where(learned, torch.where(better, _EXPAND * length, length / _BACKTRACK))
        z, height = select(better.to(z.device), ahead, z), new_height.where(better, height)
        gradient = select(better, new_gradient, gradient)

        if count % period and count < most_steps:
            continue
        flags = [height - earlier > _CONVERGED, lowest == -math.inf, ~has_arrived(height)]
        rising, blocked, apart = torch.stack(flags).any(1).tolist()
        if hasty and blocked:
            return None
        if random and not apart:
            break
        if count % _PATIENCE == 0 or count == most_steps:
            context.report("climb", count / most_steps)
            if not rising:
                break
            earlier = height
    return path.evaluate(z, 1.0, gradient=True)


class _Memory:
    """The last steps S of each start, and the changes Y of its gradient, in rings.

    In the compact form of Byrd, Nocedal and Schnabel (1994), the two-loop recursion needs only the
    inverse of R, the upper triangle of S Yᵀ. A new pair adds a column to that, and the oldest takes
    away a row, so nothing is solved or moved. A spare slot takes the pairs that are of no use.
    """

    def __init__(self, like: Tensor) -> None:
        (n, dim), slots = like.shape, _MEMORY + 1
        self._steps, self._changes = like.new_zeros(2, n, slots, dim)
        self._curvatures, self._inverse = like.new_zeros(n, slots), like.new_zeros(n, slots, slots)
        self._starts = torch.arange(n, device=like.device)
        self._counts = torch.zeros_like(self._starts)

    def add(self, learned: Tensor, step: Tensor, change: Tensor, curvature: Tensor) -> None:
        """Keep the pairs that `learned` marks."""
        slot = torch.where(learned, self._counts % _MEMORY, _MEMORY)
        at, self._counts = (self._starts, slot), self._counts + learned
        self._steps[at], self._changes[at], self._curvatures[at] = step, change, curvature
        self._inverse[at] = 0.0
        column = change[:, None] @ self._steps[:, :-1].mT @ self._inverse[:, :-1, :-1].mT
        self._inverse.mT[:, :, :-1][at] = column[:, 0] / -curvature[:, None]
        self._inverse[(*at, slot)] = curvature.reciprocal()

    def direction(self, gradient: Tensor, gamma: Tensor) -> Tensor:
        """The gradient times the inverse Hessian, which is `gamma` where nothing is known."""
        steps, changes = self._steps[:, :-1], self._changes[:, :-1]
        inverse, row = self._inverse[:, :-1, :-1], gradient[:, None]
        first = row @ steps.mT @ inverse.mT
        plain = gamma[:, None, None] * row.baddbmm(first, changes, alpha=-1)
        second = (self._curvatures[:, None, :-1] * first).baddbmm(plain, changes.mT, alpha=-1)
        return plain.baddbmm(second @ inverse, steps)[:, 0].nan_to_num(0.0, 0.0, 0.0)
