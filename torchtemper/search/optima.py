"""The search for modes: optimise from many starts, fold any symmetry, and measure what is found."""

import math
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchtemper.annealing.pilot import PilotRun
from torchtemper.engine.context import RunContext
from torchtemper.paths.particles import Particles, concatenate
from torchtemper.priors.space import Space
from torchtemper.search.laplace import fit_scale
from torchtemper.search.lbfgs import batched_lbfgs
from torchtemper.search.modes import Mode, ScaleFit, find_modes, negligible_below
from torchtemper.search.relabelling import like_components, symmetry_of, with_redrawn
from torchtemper.search.score_matching import diagonal_scale
from torchtemper.search.symmetry import Symmetry, find_symmetry
from torchtemper.stats.spread import standardize
from torchtemper.utils.precision import to_like

MOST_STARTS = 128
"""A basin with 3% of the prior is then missed one time in thirty."""

MOST_STEPS = 400
"""Of L-BFGS. A start that has not converged by then is on a ridge, not near a mode."""

_STARTS_A_DRAW = 8  # one start in this many is a posterior draw, the rest prior draws
_FIRST_STEPS = 50  # with the posterior's own widths, enough to converge on a simple mode
_FINALISTS = 8  # the highest of the starts that have not converged by then, which go on
_LAST_STEPS = 100  # of theirs; one that is still rising then is on its way down a funnel
_ARRIVED = 10.0  # nats below the lowest particle, from which its Laplace mass would count
_FLAT = 0.1  # nats to be gained, as the gradient and the posterior's widths foretell


@dataclass(frozen=True, eq=False)
class ModeSearch:
    """What a search found. The `modes` are folded into the cell of `symmetry`.

    Attributes:
        optima: Where the L-BFGS runs ended, not folded.
        unsorted: High optima that belong to none of `modes`.
    """

    symmetry: Symmetry
    optima: Particles | None
    modes: list[Mode]
    unsorted: int


def prior_width(space: Space) -> Tensor:
    """`[dim]` robust standard deviations of the prior, which bound the region searched."""
    examples = space.examples
    width = standardize(examples, torch.full_like(examples[:, 0], 1 / len(examples)))[1]
    return torch.where(width > 0, width, 1.0)


def search_modes(
    context: RunContext,
    draws: Tensor,
    count: int,
    steps: int,
    allowance: int,
    *,
    pilot: PilotRun | None = None,
    preconditioned: bool = False,
    optimizing: RunContext | None = None,
) -> ModeSearch:
    """From `count` starts, which are prior draws and some of the posterior `draws`.

    Args:
        steps: The most steps of L-BFGS.
        allowance: The evaluations for measuring the modes.
        pilot: An annealing from the prior, beside whose mass a spike is no mode.
        preconditioned: L-BFGS takes the widths of that run's particles.
        optimizing: The context for L-BFGS, if that has compiled code for `count` points.
    """
    target, optimizing = context.path.target, replace(optimizing or context, label="climbing")
    own, width = count // _STARTS_A_DRAW, prior_width(target.space)
    starts = torch.cat([target.space.draw(count - own), draws[:: len(draws) // own][:own]])

    def optimize() -> Particles:
        if pilot and preconditioned:
            return _best_go_on(optimizing, starts, pilot.population.particles, width, steps)
        return batched_lbfgs(optimizing, starts, width, steps, random=True)

    optima = optimizing.once("peaks", optimize, [count, steps])
    symmetry = find_symmetry(target, optima.z[optima.log_density.argmax()], context.generator)
    if components := like_components(context, optima, draws):
        if pilot:
            optima = with_redrawn(context, components, optima, width, steps, 2 * allowance)
        symmetry = symmetry_of(context, components, optima, draws, width)
    spread = standardize(draws, pilot.population.weights)[1] if pilot and pilot.estimates else None
    folded, fit = replace(optima, z=symmetry.fold(optima.z)), partial(fit_scale, spread=spread)
    return ModeSearch(
        symmetry, optima, *sort_optima(context, folded, symmetry, allowance, pilot, fit)
    )


def sort_optima(
    context: RunContext,
    optima: Particles,
    symmetry: Symmetry,
    allowance: int,
    pilot: PilotRun | None,
    fit: ScaleFit,
) -> tuple[list[Mode], int]:
    """`find_modes` for folded optima. A mode like the pilot's particles peaks near them."""
    target, least_mass, bulk_top = context.path.target, -math.inf, math.inf
    if pilot and pilot.estimates:
        least_mass = negligible_below(pilot.log_z[-1] - symmetry.log_size, target.dim)
        bulk_top = float(pilot.population.particles.log_density.max()) + target.dim / 2
    width = prior_width(target.space)
    return find_modes(context, optima, width, allowance, least_mass, bulk_top, fit)


def _best_go_on(
    context: RunContext, starts: Tensor, cloud: Particles, width: Tensor, steps: int
) -> Particles:
    """With the cloud's widths. Some prior draws lie too far out to converge, so the best go on."""
    assert cloud.gradient is not None
    scale = to_like(diagonal_scale(cloud.z, cloud.gradient), width)
    ends = batched_lbfgs(context, starts, scale, min(steps, _FIRST_STEPS), width, random=True)

    def is_rising(points: Particles) -> Tensor:
        assert points.gradient is not None
        return (points.gradient * scale).square().sum(1) / 2 > _FLAT

    def go_on(points: Particles) -> Particles:
        return batched_lbfgs(context, points.z, scale, min(steps, _LAST_STEPS), width)

    if not (rising := is_rising(ends)).any():
        return ends
    highest = ends.log_density[rising].argsort(descending=True)[:_FINALISTS]
    ends = concatenate([ends[~rising], go_on(ends[rising][highest])])
    # One that has only just arrived among the particles would pass for a mode of its own.
    lowest, top = cloud.log_density.min() - _ARRIVED, ends.log_density.max()
    late = is_rising(ends) & (ends.log_density > lowest) & (ends.log_density < top)
    return concatenate([ends[~late], go_on(ends[late])]) if late.any() else ends
