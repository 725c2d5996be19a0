"""Look past β = 1 for a spike: a peak inside a mode, with much mass in next to no volume.

Tempering meets one as a first-order phase transition, and stays in the broad phase (Skilling 2006).
But a colder density closes in on the mode's top, and its draws fall on a spike near there far more
often than the posterior's do. This is a search and no estimate, so it needs no Markov chain: the
differences between posterior draws, shrunk by 1/√β, stand in for the draws at each β.
"""

import itertools
import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchtemper.engine.context import RunContext
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles, concatenate
from torchtemper.search.modes import Mode, negligible_below
from torchtemper.search.spikes import Spike, weigh_spike, weighing_cost
from torchtemper.serialization.records import record
from torchtemper.utils.portable import cholesky
from torchtemper.utils.precision import to_float64, to_like
from torchtemper.utils.randomness import uniform

POSTERIOR_DRAWS = 1024
"""Equally weighted draws to give it. Their differences point in enough directions."""

SHARE = 0.15
"""Of a run's evaluations, to spend on the look. Few dimensions need less."""

_MOST_DIMENSIONS = 256  # beyond, only a spike on the very top can be hit, and optimisers find that
_POINTS_A_DIMENSION = 2500  # beyond which more find next to nothing
_MOST_ELEMENTS = 2**20  # coordinates of all the points, which bounds the time spent on them
_FEWEST_POINTS = 512  # for one mode: a few dozen at each β
_PARTS = 8  # of the points go up the likelihood, where the others can lie around a known top
_MOST_MODES, _FEWEST_DRAWS = 4, 32  # the heaviest modes are looked into, if they have so many draws
# Shrinkings. Wider draws than the first are as the posterior's own. A spike that is hit only below
# the second of `_AROUND_THE_TOP` all but covers the top, where the optimiser would have found it.
_AROUND_THE_TOP = 0.75, 0.05
_ON_THE_WAY = (0.7, 0.3, 0.13, 0.05, 0.015, 0.003)
_ON_THE_WAY_SHARES = (0.3, 0.3, 0.2, 0.1, 0.1)
_LINE_POINTS, _LINE_RANGE = 12, 4.5  # in a line search, and the log of its longest over shortest
_SUSPECTS = 8  # points with the oddest gradients, from which lines are searched
_HEIGHT_DRAWS = 64  # which tell the median log density to a sixth of its spread
_ABOVE_A_TOP, _ABOVE_A_GUESS = 1.0, 3.0  # nats, by which a point must be higher to be on a spike
_NEAR = 4  # times a draw's mean squared distance from its own mode, which holds nearly all
_LEAST_MASS = 0.005  # of Z: less is within the error of nearly every run


@record("look")
@dataclass(frozen=True, eq=False)
class Look:
    """What a look past β = 1 saw.

    Attributes:
        points: How many it tried; 0 if it could not be made.
        spike: One with mass that the draws lack.
        elsewhere: None of the draws is on that spike.
        unweighed: It met a higher peak, whose mass it could not tell.
    """

    points: int = 0
    spike: Spike | None = None
    elsewhere: bool = False
    unweighed: bool = False

    @property
    def note(self) -> str:
        if not self.points:
            return "Made no look past beta = 1, so a spike inside a mode could have been missed."
        return (
            f"Looked past beta = 1 at {self.points:,} points. That finds a spike at or near the "
            "top of a mode, but can miss one further out."
        )

    def warnings(self, remedy: str) -> list[str]:
        if self.spike:
            return [
                "The run has missed mass: past beta = 1 lies a spike that its draws do not reach, "
                f"with a log mass of about {self.spike.mode.log_mass:.1f}. {remedy}"
            ]
        return [
            "Past beta = 1 lies a peak that is far higher than any draw, and whose mass could not "
            f"be measured. Log Z may be too low. {remedy}"
        ] * self.unweighed


def look_past_posterior(
    context: RunContext,
    draws: Tensor,
    log_z: float,
    modes: list[Mode],
    allowance: int,
    *,
    smooth: bool,
    at_tops: bool,
    reserve: int,
) -> Look:
    """Look into each of the heaviest modes of equally weighted posterior `draws`, of mass `log_z`.

    Args:
        modes: They part the draws. With none, all are taken as one.
        allowance: The evaluations for looking.
        smooth: The path's gradient can be followed.
        at_tops: The modes are maxima, and not just the parts of a fit.
        reserve: The evaluations for weighing a higher peak, if one is met.
    """
    dim, points, unweighed = draws.shape[1], 0, False
    allowance = min(allowance, _POINTS_A_DIMENSION * dim, _MOST_ELEMENTS // dim)
    if dim > _MOST_DIMENSIONS or allowance < _FEWEST_POINTS:
        return Look()
    parts = _parted(draws, modes)[: min(_MOST_MODES, allowance // _FEWEST_POINTS)]
    for mode, own in parts:
        count = allowance * len(own) // sum(len(each) for _, each in parts)
        count = max(count, _FEWEST_POINTS)
        points += count
        around = count - max(_FEWEST_POINTS, count // _PARTS) if mode and at_tops else 0
        around *= around >= _FEWEST_POINTS
        top, height = _on_the_way_up(context, own, count - around)
        if mode and around:
            near, above = _around_the_top(context, own, to_like(mode.loc, own), around, smooth)
            # A known top that is so far above all the draws is itself a spike that they lack.
            top, height = _higher(top, near), min(above, height + dim)
        if not top.log_density > height:
            continue
        if reserve < weighing_cost(dim, smooth):
            return Look(points, unweighed=True)
        least = negligible_below(log_z, dim)
        spike = weigh_spike(context, top.z[0], own.std(0), height, least, smooth, reserve)
        reached = _share_on(context, spike.mode, height, draws)
        if spike.mode.log_mass - log_z > math.log(_LEAST_MASS + 2 * reached):
            return Look(points, spike, elsewhere=not reached)
        unweighed |= not (spike.weighed or reached)
    return Look(points, unweighed=unweighed)


def ceiling_of(log_density: Tensor, dim: int) -> float:
    """A height above the top of the mode in which posterior draws have this `[n]` `log_density`.

    Their depth below the top is gamma-distributed in a normal mode and in many others. Its mean is
    then its variance, and in a normal mode half the dimension.
    """
    ordered = log_density.sort().values
    low, middle, high = ordered[len(ordered) // 8 :: max(1, len(ordered) * 3 // 8)][:3].tolist()
    depth = min(
        max(dim / 2, ((high - low) / 2.3) ** 2), 2.0 * dim
    )  # those octiles are 2.3 sd apart
    return middle + depth + _ABOVE_A_GUESS + math.sqrt(dim) / 3


def _share_on(context: RunContext, mode: Mode, height: float, draws: Tensor) -> float:
    """The share of the draws that are near a spike and above the `height`, copies apart."""
    squares = mode.squared_distance(to_float64(draws))
    near = squares < _NEAR * (draws.shape[1] + _NEAR)
    if not len(z := draws[near.to(draws.device)]):
        return 0.0
    above = context.path.evaluate(z, 1.0).log_density > height
    return len(squares[near][above.to(near.device)].unique()) / len(draws)


def _parted(draws: Tensor, modes: list[Mode]) -> list[tuple[Mode | None, Tensor]]:
    """Each mode that has enough of the draws, with those draws, from the one with the most."""
    if len(modes) < 2:
        return [(modes[0] if modes else None, draws)]
    z = to_float64(draws)
    fits = [m.log_mass - m.scale.log_volume() - m.squared_distance(z) / 2 for m in modes]
    labels = torch.stack(fits).argmax(0).to(draws.device)
    parts: list[tuple[Mode | None, Tensor]] = [(m, draws[labels == k]) for k, m in enumerate(modes)]
    return sorted((p for p in parts if len(p[1]) >= _FEWEST_DRAWS), key=lambda p: -len(p[1]))


def _around_the_top(
    context: RunContext, draws: Tensor, top: Tensor, count: int, smooth: bool
) -> tuple[Particles, float]:
    """The highest of points at every β around a known `top`, and the height that marks a spike.

    A spike shows in the gradient well outside the region where it stands above the mode. So lines
    are searched from the points whose gradient is furthest from linear in their offset.
    """
    offsets, sizes = _offsets(context, draws, count - _SUSPECTS * _LINE_POINTS, *_AROUND_THE_TOP)
    seen = context.path.evaluate(torch.cat([top[None], top + sizes * offsets]), 1.0, smooth)
    height, best = float(seen.log_density[0]) + _ABOVE_A_TOP, _highest(seen)
    if seen.gradient is None or best.log_density > height:
        return best, height
    x, covariance = to_float64(offsets), to_float64(draws).T.cov().reshape(len(top), -1)
    slopes = to_float64((seen.gradient[1:] - seen.gradient[0]) / sizes).nan_to_num(0.0, 0.0, 0.0)
    factor, failed = cholesky(x.T @ x)
    if failed:
        return best, height
    oddities = (slopes - x @ torch.cholesky_solve(x.T @ slopes, factor)) / to_float64(sizes)
    directions = oddities @ covariance
    norms, rows = (directions * oddities).sum(1).sqrt().topk(_SUSPECTS)
    directions, rows = to_like(directions[rows] / norms[:, None], top), rows.to(top.device)
    reach = math.sqrt(len(top)) * sizes[rows]
    return _highest(_on_lines(context, seen.z[1 + rows], reach * directions)), height


def _on_the_way_up(context: RunContext, draws: Tensor, count: int) -> tuple[Particles, float]:
    """The same on the way to the likelihood's top. Each β looks around the last one's best point.

    The points come in opposite pairs, whose differences show the way up without a gradient.
    """
    path, dim = context.path, draws.shape[1]
    some = draws[:: max(1, len(draws) // _HEIGHT_DRAWS)][:_HEIGHT_DRAWS]
    seen = path.evaluate(torch.cat([draws.mean(0, keepdim=True), some]), 1.0)
    top, height = _highest(seen), ceiling_of(seen.log_density[1:], dim)
    count -= len(seen) + _LINE_POINTS * len(_ON_THE_WAY_SHARES)
    for span, share in zip(itertools.pairwise(_ON_THE_WAY), _ON_THE_WAY_SHARES, strict=True):
        cold = partial(_cooled, path, beta=1 / math.prod(span))
        centre = seen[cold(seen).argmax()[None]]
        offsets, sizes = _offsets(context, draws, int(share * count / 2), *span)
        pairs = path.evaluate(centre.z + torch.cat([sizes * offsets, -sizes * offsets]), 1.0)
        ahead, behind = cold(pairs).view(2, -1)
        slopes = (to_like(ahead - behind, sizes) / sizes[:, 0]).nan_to_num(0.0, 0.0, 0.0)
        reach = 2 * span[0] * math.sqrt(dim) / (len(slopes) * slopes.square().mean().sqrt())
        line = _on_lines(context, centre.z, (reach * slopes @ offsets)[None])
        seen = concatenate([centre, pairs, line])
        top = _higher(top, _highest(seen))
    return top, height


def _cooled(path: Path, points: Particles, beta: float) -> Tensor:
    """The log density at `beta` over `beta`, where only the user's own function is cooled."""
    own = points.terms[:, -1]
    if not path.target.includes_prior:
        own = own - path.target.space.locate(points.z).log_jacobian
    return own.lerp(points.log_density, 1 / beta).nan_to_num(-math.inf, -math.inf, -math.inf)


def _offsets(
    context: RunContext, draws: Tensor, count: int, widest: float, narrowest: float
) -> tuple[Tensor, Tensor]:
    """`[count, dim]` offsets with the draws' covariance, and `[count, 1]` shrinkings."""
    rows = torch.randint(len(draws), (2, count), generator=context.generator, device=draws.device)
    sizes = widest * (narrowest / widest) ** uniform(draws.new_empty(count, 1), context.generator)
    return (draws[rows[0]] - draws[rows[1]]) / math.sqrt(2), sizes


def _on_lines(context: RunContext, z: Tensor, longest: Tensor) -> Particles:
    """Points on a line from each of `z`, at steps up to its row of `longest`."""
    lengths = torch.linspace(-_LINE_RANGE, 0, _LINE_POINTS, dtype=z.dtype, device=z.device).exp()
    points = z + lengths[:, None, None] * longest.nan_to_num(0.0, 0.0, 0.0)
    return context.path.evaluate(points.flatten(0, 1), 1.0)


def _highest(points: Particles) -> Particles:
    return points[points.log_density.argmax()[None]]


def _higher(first: Particles, second: Particles) -> Particles:
    return second.where(second.log_density > first.log_density, first)
