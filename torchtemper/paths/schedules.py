"""Where along a path the levels lie."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.stats.weights import discrepancy
from torchtemper.utils import checks
from torchtemper.utils.budgets import parallel_width
from torchtemper.utils.precision import to_like

_SECANT_GAIN = 0.8  # the most of its miss that a step of the search may leave, or the next bisects
_GRID, _FINE = 64, 0.5  # steps tried at once, and the gap between their logs that is interpolated
_FINEST = 1e-4  # that gap where the cost jumps
_MOST_ON_GRID = 2**14  # particles, beyond which a grid's work outweighs the launches it saves


def linear_schedule(levels: int) -> Tensor:
    """A schedule of evenly spaced values of β.

    Args:
        levels: The number of steps from 0 to 1.

    Returns:
        A float64 tensor `[levels + 1]` that starts at 0 and ends at 1.

    Example:
        >>> linear_schedule(4).tolist()
        [0.0, 0.25, 0.5, 0.75, 1.0]
    """
    return piecewise_schedule([(1.0, levels, "linear")])


def geometric_schedule(levels: int, first: float = 1e-4) -> Tensor:
    """A schedule whose values of β rise in a constant ratio, after a first step from 0.

    It suits a posterior that is much narrower than its prior.

    Args:
        levels: The number of steps from 0 to 1; at least 2.
        first: The first β above 0.

    Returns:
        A float64 tensor `[levels + 1]` that starts at 0 and ends at 1.
    """
    checks.whole("levels", levels, 2)
    return piecewise_schedule(
        [(checks.fraction("first", first), 1, "linear"), (1.0, levels - 1, "geometric")]
    )


def piecewise_schedule(pieces: Sequence[tuple[float, int, str]]) -> Tensor:
    """A schedule of β that is joined from linear and geometric pieces.

    Args:
        pieces: A tuple `(end, levels, spacing)` for each piece, which takes `levels` steps from the
            end of the last one to β = `end`. `spacing` is `"linear"` or `"geometric"`. The first
            piece starts at 0 and so must be linear, and the last must end at 1.

    Returns:
        A float64 tensor that holds 0, and then the β after each step.

    Example:
        >>> len(piecewise_schedule([(0.01, 40, "linear"), (1.0, 160, "geometric")]))
        201
    """
    betas = [0.0]
    for end, levels, spacing in pieces:
        geometric = checks.one_of("spacing", spacing, ["linear", "geometric"]) == "geometric"
        if geometric and betas[-1] == 0:
            raise ValueError("A geometric piece cannot start at 0. Put a linear piece before it.")
        space = np.geomspace if geometric else np.linspace
        betas += space(betas[-1], checks.positive("end", end), checks.whole("levels", levels) + 1)[
            1:
        ].tolist()
    return torch.tensor(as_betas(betas), dtype=torch.float64, device="cpu")


def as_betas(schedule: Any) -> list[float]:
    """A user's sequence of β as a list that rises from 0 to 1. The leading 0 may be left out."""
    try:
        betas = [float(beta) for beta in schedule]
    except (TypeError, ValueError):
        raise TypeError(
            "schedule must be a sequence of beta, such as linear_schedule(100), or a schedule "
            f"object, not {schedule!r}."
        ) from None
    if not betas or betas[0] != 0:
        betas.insert(0, 0.0)
    if not math.isclose(betas[-1], 1, rel_tol=1e-6):
        raise ValueError(
            f"A schedule must end at beta = 1, the target, but this one ends at {betas[-1]}."
        )
    betas[-1] = 1.0
    for low, high in zip(betas, betas[1:], strict=False):
        if not low < high:
            raise ValueError(
                f"A schedule must rise from 0 to 1, but this one goes from {low} to {high}."
            )
    return betas


@dataclass(frozen=True)
class AdaptiveSchedule:
    """A schedule that takes the longest steps in β which keep a set share of the effective size.

    `SMC`, `AIMS` and `Chaining` choose each step as they go. A sampler that must fix its levels
    first, such as `AIS`, takes them from a pilot run.

    Args:
        ess: The share of the effective sample size that one step keeps, between 0 and 1. A larger
            share takes more levels.
        max_levels: A run stops after this many levels, and says that it is unfinished.
    """

    ess: float = 0.9
    max_levels: int = 1000

    def __post_init__(self) -> None:
        checks.fraction("ess", self.ess)
        checks.whole("max_levels", self.max_levels)

    def next_beta(
        self, path: Path, particles: Particles, log_weights: Tensor, beta: float
    ) -> float:
        """The next level after `beta`, at which `particles` now stand."""
        info, wide = torch.finfo(particles.z.dtype), parallel_width(particles.z.device) > 1
        least = max(info.tiny, 2 * info.eps * beta)

        if wide and path.cached and len(particles) <= _MOST_ON_GRID:
            return self._from_grids(path, particles, log_weights, beta, least)

        def cost(step: float) -> float:
            return float(discrepancy(log_weights, path.increment(particles, beta + step)))

        # Draws of zero likelihood are lost at any step at all, so that loss is not counted.
        unavoidable, goal = cost(least) if beta == 0 else 0.0, -math.log(self.ess)
        if not cost(1 - beta) - unavoidable > goal or beta + least >= 1:
            return 1.0
        low, high = math.log(least), math.log(1 - beta)
        guess = min(math.log(beta), high - 0.7) if beta else high - 0.7
        slope, last = 2.0, None  # of log cost in log step: a short step costs its square
        for _ in range(100):
            found = cost(math.exp(guess)) - unavoidable
            low, high = (low, guess) if found > goal else (guess, high)
            if abs(found - goal) < 1e-3 * goal or high - low < 1e-4:
                return min(1.0, beta + math.exp(guess if found < 2 * goal else low))
            excess = math.log(found / goal) if 0 < found < math.inf else math.nan
            stalled = last is not None and not abs(excess) < _SECANT_GAIN * abs(last[1])
            if last is not None:
                slope = (excess - last[1]) / (guess - last[0])
            last, guess = (guess, excess), guess - excess / slope if slope > 0 else math.nan
            if stalled or not low < guess < high:
                guess = (low + high) / 2
        return min(1.0, beta + math.exp(low))

    def _from_grids(
        self, path: Path, particles: Particles, log_weights: Tensor, beta: float, least: float
    ) -> float:
        """The same for an accelerator, which tries a grid of steps as fast as it tries one."""
        if beta + least >= 1:
            return 1.0
        parts = particles.z[:, :0], particles.beta, particles.log_density, particles.terms
        tiled = Particles(*(torch.cat([part] * _GRID) for part in parts))
        low, high, goal = math.log(least), math.log(1 - beta), -math.log(self.ess)
        unavoidable = 0.0
        for done in itertools.count():
            logs = torch.linspace(low, high, _GRID, out=log_weights.new_empty(_GRID))
            betas = to_like(beta + logs.exp(), tiled.z)
            increments = path.increment(tiled, betas[:, None].expand(-1, len(particles)).flatten())
            costs = discrepancy(log_weights, increments.view(_GRID, -1)).tolist()
            unavoidable = costs[0] if done == beta == 0 else unavoidable
            costs = [cost - unavoidable for cost in costs]
            if not costs[-1] > goal:
                return min(1.0, beta + math.exp(high)) if done else 1.0
            place = max(1, next(k for k, cost in enumerate(costs) if cost > goal))
            low, high = np.linspace(low, high, _GRID)[place - 1 : place + 1].tolist()
            below, above = costs[place - 1 : place + 1]
            if high - low < (_FINE if below > goal / 3 else _FINEST):
                break
        smooth = 0 < below <= goal < above < math.inf  # the cost is then nearly a power of the step
        share = math.log(goal / below) / math.log(above / below) if smooth else 0.0
        return min(1.0, beta + math.exp(low + share * (high - low)))


@dataclass(frozen=True)
class TunedSchedule:
    """A schedule tuned in pilot runs, so that each step adds the same variance to the log weights.

    A pilot measures each step's length, the root of log(E[g²] / E[g]²), where g is the factor by
    which the step multiplies a weight. The next pilot's levels are spaced evenly in the running sum
    of those lengths. The first pilot has an adaptive schedule.

    Sections 4 and 5 of Neal (1998), *Annealed importance sampling*,
    https://arxiv.org/abs/physics/9803008

    Args:
        levels: The number of levels. By default, as many as `variance` needs.
        variance: The variance of the final log weights to aim at. The paper finds that 1 gives the
            most precision for the work.
        rounds: The number of pilot runs. By default two, and up to five while the measured need for
            levels keeps growing.
        max_levels: The most levels to choose.
    """

    levels: int | None = None
    variance: float = 1.0
    rounds: int | None = None
    max_levels: int = 4000

    def __post_init__(self) -> None:
        checks.positive("variance", self.variance)
        checks.whole("max_levels", self.max_levels)
        for name in ("levels", "rounds"):
            if getattr(self, name) is not None:
                checks.whole(name, getattr(self, name))


Schedule = AdaptiveSchedule | TunedSchedule | Sequence[float] | Tensor


def as_schedule(schedule: Schedule) -> AdaptiveSchedule | TunedSchedule | list[float]:
    """A schedule object as it is, or a checked list of β."""
    return (
        schedule if isinstance(schedule, AdaptiveSchedule | TunedSchedule) else as_betas(schedule)
    )


def respace(betas: Sequence[float], lengths: Sequence[float], levels: int) -> list[float]:
    """`levels` steps of equal length, from the measured `lengths` of the steps between `betas`.

    Example:
        >>> respace([0.0, 0.01, 1.0], [1.0, 2.0], 3)[1:3]  # doctest: +NUMBER
        [0.01, 0.1]
    """
    knots = np.asarray(betas)
    distance = np.concatenate([[0.0], np.cumsum(np.asarray(lengths) + 1e-12)])
    marks = np.linspace(0, distance[-1], levels + 1)[1:-1]
    # Length grows evenly in log β, except over a first step that starts at 0.
    first = 1 if knots[0] == 0 else 0
    inner = np.exp(np.interp(marks, distance[first:], np.log(knots[first:])))
    if first:
        inner = np.where(marks < distance[1], knots[1] * marks / distance[1], inner)
    return sorted({betas[0], *inner.clip(betas[0], betas[-1]).tolist(), betas[-1]})
