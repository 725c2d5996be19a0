"""Check a finished run against a search for modes that owes nothing to its tempering.

L-BFGS climbs from draws of the prior, and from a few of the run's. Importance sampling from the
Laplace approximation of each mode then measures the mass around it without bias. Together the modes
hold no more than Z, and the run must share its weight among them as they share the mass.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchtemper.diagnostics import mass
from torchtemper.diagnostics.labellings import uneven_labellings
from torchtemper.diagnostics.mass import MassCheck, ModeMasses
from torchtemper.engine.context import RunContext
from torchtemper.paths.tempered import GeometricPath
from torchtemper.result import Result
from torchtemper.search.copies import with_copies
from torchtemper.search.differences import DifferencedPath
from torchtemper.search.discrete_modes import can_climb, find_modes
from torchtemper.search.laplace import fit_narrow_scale
from torchtemper.search.modes import Mode
from torchtemper.search.optima import (
    MOST_STARTS,
    MOST_STEPS,
    prior_width,
    search_modes,
    sort_optima,
)
from torchtemper.search.past_posterior import POSTERIOR_DRAWS, look_past_posterior
from torchtemper.search.screening import screen
from torchtemper.search.short_tails import can_difference, short_tails
from torchtemper.search.spikes import weighing_cost
from torchtemper.search.symmetry import Labels, Symmetry
from torchtemper.stats.circular import wrapped
from torchtemper.stats.resampling import systematic
from torchtemper.stats.samples import WeightedSamples
from torchtemper.targets.base import Target
from torchtemper.utils.precision import to_float64, to_like
from torchtemper.utils.randomness import normal

_MOST_DIMENSIONS = 256  # beyond, importance sampling from a Laplace approximation sees nothing
_LBFGS_BUDGET, _LAPLACE_BUDGET = 0.6, 0.15  # the rest is for importance sampling
_LOOK_BUDGET = 0.3  # the most, of what those leave, for a look past β = 1
_FEWEST_STARTS = 8
_USUAL_STEPS = 25  # of L-BFGS, for a plain mode
_STEP_OVERHEAD = 512  # a step on a cheap density takes as long as so many of a run's evaluations
_MOST_MODES = 12  # a ridge would give any number
_GRADIENTS_A_DIMENSION = 6  # what a Laplace approximation usually takes
_DRAWS_A_MODE = 512  # which measure its mass to about 3%
_FEWEST_DRAWS = 16  # of a mode; fewer can agree by chance, and give its mass no error
_RUN_DRAWS = 64
_SCREENED = (256, 8192)  # prior draws; the most miss a basin with 0.1% of them once in 3,000
_SCREENING_WORK = 2**21  # tensor elements, which take about as long as the rest of the check
_LOOK_WORK, _LOOK_POINTS = 2**24, 1200  # likewise for the look, and its points for each dimension
_SCREENING_COST = 4  # evaluations for each draw, at the most, with the climbing of the best


def search_for_mass(
    context: RunContext, target: Target, result: Result, allowance: int
) -> MassCheck:
    """The check of a `result` on a continuous `target`, in about `allowance` evaluations.

    A cheap density with a gradient is searched for narrow modes and spikes even if that takes more.
    """
    if target.dim > _MOST_DIMENSIONS:
        return MassCheck(
            notes=[f"No check for missed mass is made above {_MOST_DIMENSIONS} dimensions."]
        )
    # A path of its own, as NaN met far from the posterior is no fault of the run.
    path, cost = GeometricPath().bind(target), 1  # the cost is that of a gradient
    if not _has_gradient(path):
        lengths = torch.finfo(target.dtype).eps ** (1 / 3) * prior_width(target.space)
        path, cost = DifferencedPath(path, lengths), 2 * target.dim + 1
    path.executor.ranks = context.ranks
    context = RunContext(path, context.kernel, context.generator, ranks=context.ranks)
    gradients = int(_LBFGS_BUDGET * allowance / cost)
    count = min(MOST_STARTS, gradients // _USUAL_STEPS)
    if count < _FEWEST_STARTS or allowance < 2 * cost * target.dim * _GRADIENTS_A_DIMENSION:
        note = "The run is too short to pay for a search for modes."
        return MassCheck(_spike_alone(context, result, allowance), [note], path.stats.evaluations)
    steps = min(MOST_STEPS, gradients // count, max(_USUAL_STEPS, allowance // _STEP_OVERHEAD))

    z = target.space.coordinates(result.samples)
    draws = z[systematic(to_like(result.weights, z), _RUN_DRAWS, context.generator)]
    for_modes = min(
        _LAPLACE_BUDGET * allowance, _MOST_MODES * _GRADIENTS_A_DIMENSION * target.dim * cost
    )
    found = search_modes(context, draws, count, steps, int(for_modes))
    spare = (allowance - path.stats.evaluations) // (2 * cost * count)
    found = with_copies(context, found, min(steps, max(0, spare)), int(for_modes))
    modes, symmetry = found.modes, found.symmetry
    signs = [
        warning
        for layer in symmetry.layers
        if isinstance(layer, Labels)
        for warning in uneven_labellings(layer.places(z, symmetry.anchor), result)
    ][:1]
    if (cost == 1 or can_difference(target.dim, allowance)) and not symmetry.layers:
        spent, flat = path.stats.evaluations, WeightedSamples(z, result.log_weights, result.groups)
        signs = short_tails(context, flat, result.log_z, modes)
        if 2 * path.stats.evaluations > allowance + spent:  # too little is left to weigh the modes
            allowance += path.stats.evaluations - spent
    if not modes:
        return MassCheck(signs, evaluations=path.stats.evaluations)
    size = min(_DRAWS_A_MODE, (allowance - path.stats.evaluations) // len(modes))
    size = max(_FEWEST_DRAWS, size)
    if not found.unsorted:
        spent = path.stats.evaluations
        left = int((1 - _LOOK_BUDGET) * allowance) - spent - size * len(modes)
        paid, free = left // (_SCREENING_COST * cost), _SCREENING_WORK // path.work * (cost == 1)
        modes = modes + _hidden_modes(context, modes, symmetry, max(paid, free), int(for_modes))
        allowance += (path.stats.evaluations - spent) * (free > paid)
    masses = ModeMasses(
        _log_weights(context, modes, symmetry, size), _labels(modes, symmetry.fold(z))
    )

    warnings = mass.more_mass_found(masses, result) or mass.mode_underweighted(masses, result)
    warnings += signs
    if result.log_z is None and not warnings:
        log_density = path.evaluate(draws, 1.0).log_density + symmetry.log_size
        warnings = mass.chains_far_below(masses, symmetry.fold(draws), log_density)
    log_z = masses.total[0] if result.log_z is None else float(result.log_z)
    if not warnings and (result.log_z is not None or masses.measured):
        picks = systematic(to_like(result.weights, z), POSTERIOR_DRAWS, context.generator)
        paid = min(int(_LOOK_BUDGET * allowance), allowance - path.stats.evaluations)
        free = min(_LOOK_WORK // path.work, _LOOK_POINTS * target.dim) * (cost == 1)
        warnings = look_past_posterior(
            context,
            symmetry.fold(z[picks]),
            log_z - symmetry.log_size,
            modes,
            max(paid, free),
            smooth=cost == 1,
            at_tops=True,
            reserve=max(allowance, weighing_cost(target.dim, cost == 1)),
        ).warnings("Use sample(target).")
    confirmed = not warnings and masses.confirm(result)
    return MassCheck(warnings, [], path.stats.evaluations, confirmed)


def search_discrete(
    context: RunContext, target: Target, result: Result, allowance: int
) -> MassCheck:
    """The same for bits and labels, by climbing one site at a time."""
    if not can_climb(target.space):
        return MassCheck()
    path, z = GeometricPath().bind(target), target.space.coordinates(result.samples)
    log_z = -math.inf if result.log_z is None else float(result.log_z)
    modes, warnings = find_modes(path, context.generator, allowance, log_z), []
    if modes is not None:
        labels = modes.labels(z, path.evaluate(z, 1.0).log_density)
        masses = ModeMasses(modes.draw(path, context.generator)[1], labels)
        warnings = mass.more_mass_found(masses, result) or mass.mode_underweighted(masses, result)
    return MassCheck(warnings, [], path.stats.evaluations)


def _hidden_modes(
    context: RunContext, known: list[Mode], symmetry: Symmetry, count: int, allowance: int
) -> list[Mode]:
    """Those that screening up to `count` prior draws adds. A narrow mode has a small basin."""
    if count < _SCREENED[0]:
        return []
    space = context.path.target.space
    z = symmetry.fold(space.draw(min(count, _SCREENED[1])))
    optima = screen(context, z, known, prior_width(space), brief=True)
    if not len(optima):
        return []
    optima = replace(optima, z=symmetry.fold(optima.z))
    for mode in known:
        optima = optima[~mode.holds(to_float64(optima.z)).to(z.device)]
    return sort_optima(context, optima, symmetry, allowance, None, fit_narrow_scale)[0]


def _spike_alone(context: RunContext, result: Result, allowance: int) -> list[str]:
    """The look past β = 1 needs no modes, and so costs far less than a search for them."""
    if result.log_z is None:
        return []
    z = context.path.target.space.coordinates(result.samples)
    return look_past_posterior(
        context,
        z[systematic(to_like(result.weights, z), POSTERIOR_DRAWS, context.generator)],
        float(result.log_z),
        [],
        allowance,
        smooth=False,
        at_tops=False,
        reserve=weighing_cost(z.shape[1], smooth=False),
    ).warnings("Use sample(target).")


def _has_gradient(path: GeometricPath) -> bool:
    """Autograd gives one, and it is not zero throughout in a coordinate that goes through NumPy."""
    if path.gradient_support.obstacle:
        return False
    gradient = path.evaluate(path.target.space.examples[:_FEWEST_STARTS], 1.0, True).gradient
    return gradient is not None and bool(gradient.any(0).all())


def _labels(modes: list[Mode], z: Tensor) -> Tensor:
    """The nearest mode to each point, or -1 outside the bulk of its Laplace approximation."""
    x, dim = to_float64(z), z.shape[1]
    squares = torch.stack([mode.squared_distance(x) for mode in modes])
    least, nearest = squares.min(0)
    return torch.where(least < dim + 3 * math.sqrt(2 * dim), nearest, -1)  # χ²'s mean and 3 sd


def _log_weights(context: RunContext, modes: list[Mode], symmetry: Symmetry, size: int) -> Tensor:
    """`[modes, size]` importance weights, each row for the points that `_labels` gives its mode."""
    like, dim = context.path.target.space.like, len(modes[0].loc)
    widening = math.sqrt(1 + dim**-0.5)  # covers a skewed mode, and costs little in any dimension
    noise = to_float64(normal(like.new_empty(len(modes), size, dim), context.generator))
    x = torch.cat([m.loc + m.scale.push(widening * e) for m, e in zip(modes, noise, strict=True)])
    volumes = torch.stack([mode.scale.log_volume() for mode in modes]) + dim * math.log(widening)
    log_proposal = -0.5 * (noise.square() + math.log(2 * math.pi)).sum(2) - volumes[:, None]
    angles, offsets = (
        modes[0].angles,
        x - torch.stack([m.loc for m in modes]).repeat_interleave(size, 0),
    )
    z = wrapped(to_like(x, like), angles)
    log_density = to_float64(context.path.evaluate(z, 1.0).log_density) + symmetry.log_size
    own = _labels(modes, z) == torch.arange(len(modes), device=x.device).repeat_interleave(size)
    own &= (wrapped(offsets, angles) == offsets).all(1)  # or a point could be drawn in two ways
    own &= symmetry.holds(z).to(own.device)
    return log_density.masked_fill(~own, -math.inf).reshape(-1, size) - log_proposal
