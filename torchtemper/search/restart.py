"""Fit a density to an earlier posterior, and find out whether it can serve for a new one.

The earlier draws only choose a reference, so their errors do not carry over. What they cannot show
is mass that has appeared elsewhere. So modes are searched for afresh, and the fit must cover them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from torchtemper.annealing.pilot import PilotRun, explore
from torchtemper.engine.context import RunContext
from torchtemper.engine.fingerprint import has_prior_of
from torchtemper.engine.start import MOVED_FAR, WARNED, Earlier
from torchtemper.families.fitting import MixtureFamily
from torchtemper.families.mixture import Mixture, mixture_of
from torchtemper.kernels.base import Kernel
from torchtemper.kernels.defaults import bind_kernel
from torchtemper.kernels.table import TuningTable
from torchtemper.paths.fitted import PRIOR_SHARE, FittedPath
from torchtemper.paths.particles import Particles, concatenate
from torchtemper.paths.population import Population
from torchtemper.paths.schedules import AdaptiveSchedule
from torchtemper.priors.joint import Joint
from torchtemper.search.laplace import fit_scale
from torchtemper.search.lbfgs import batched_lbfgs
from torchtemper.search.modes import Mode
from torchtemper.search.optima import (
    MOST_STARTS,
    MOST_STEPS,
    ModeSearch,
    prior_width,
    search_modes,
    sort_optima,
)
from torchtemper.search.score_matching import fit_to_gradients
from torchtemper.search.symmetry import Symmetry
from torchtemper.stats.spread import standardize
from torchtemper.utils.precision import to_float64, to_like
from torchtemper.utils.randomness import normal

FITTED_DRAWS, WATCHED_DRAWS = 4096, 1024
"""Of the earlier ones: to fit to, and to look among for a light mode that has grown."""

PILOT_SIZE = 128
"""Particles, which have only a short way to go."""

NEW_MODE = "there is a mode that the earlier draws do not cover"

_NEAR = AdaptiveSchedule(ess=0.5, max_levels=6)  # which reach about five standard deviations
_LEAST_DRAWS = 64  # effective ones; fewer tell too little of the shape
_MOST_FOR_A_MIXTURE, _MOST_COMPONENTS = 32, 8  # dimensions; beyond, gradients fit better
_DRAWS_A_DIMENSION = 4
_STRAYS = 8  # of the watched draws, which are optimised
_LIGHT = 7.0  # nats: a mode with under 0.1% of the mass need not be covered
_THIN = math.log(20)  # a log weight above the mean's, from which too few draws fall in a mode
_DIMENSIONS_A_NAT = 10  # of a fit's own error, which annealing mends if there is only one mode
_MODE_DRAWS = 64
_LAPLACE_ALLOWANCE = 64  # evaluations for each dimension, which measure about a dozen modes


@dataclass(frozen=True, eq=False)
class Restart:
    """A `fit` to the earlier draws, an annealing `run` from it in `context`, and the new modes.

    All are folded by the symmetry of the `search`.
    """

    fit: Mixture
    context: RunContext
    run: PilotRun
    search: ModeSearch


def obstacle(earlier: Earlier) -> str | None:
    """Why no fit to these draws should stand in for annealing from the prior, if there is cause."""
    result, target = earlier.result, earlier.target
    if result.warnings or result.beta != 1:  # it may lack mass that only a full run would find
        return WARNED if result.warnings else "that is not at beta = 1"
    if target.space.discrete or target.space.angles is not None:
        return "a parameter is discrete or periodic"
    if not result.ess >= _LEAST_DRAWS:
        return "its draws are too few"
    if 2 * len(earlier.draws(_LEAST_DRAWS)) < _LEAST_DRAWS:
        return MOVED_FAR
    by_hand = target.includes_prior and any(isinstance(f, Joint) for f in target.space.factors)
    if by_hand and not has_prior_of(target, result):  # annealing from it checks its constant
        return "the prior is an object of your own, and has changed"
    return None


def restart(
    context: RunContext,
    draws: Tensor,
    watched: Tensor,
    along: Callable[[Mixture, Symmetry], RunContext],
    *,
    size: int = PILOT_SIZE,
    starts: int = MOST_STARTS,
    steps: int = MOST_STEPS,
    allowance: int = 0,
    preconditioned: bool = False,
) -> Restart | None:
    """From equally weighted earlier `draws`. None if the posterior is far from them.

    Args:
        context: On the path from the prior.
        along: Gives the context on the path from a fit.
        starts, steps, allowance, preconditioned: As in `search_modes`, which needs a gradient.
    """
    path, width = context.path, prior_width(context.path.target.space)
    cloud = path.evaluate(draws[: max(size, PILOT_SIZE)], 1.0, bool(starts))
    if 2 * len(cloud := cloud[cloud.log_density > -math.inf]) < min(size, len(draws)):
        return None
    search = ModeSearch(Symmetry([], draws[0]), None, [], 0)
    if starts:  # for its optima and their symmetry; sorting them needs a log Z
        blank = _without_log_z(cloud)
        search = search_modes(
            context, cloud.z, starts, steps, 0, pilot=blank, preconditioned=preconditioned
        )
    fold = search.symmetry.fold
    fit = _fit(context, fold(draws))
    from_fit = along(fit, search.symmetry)
    run = explore(replace(from_fit, label="going on"), size, _NEAR)
    if run.betas[-1] < 1:
        return None
    if search.optima is None:
        return Restart(fit, from_fit, run, search)

    def climb() -> Particles:
        z = fold(watched)
        excess = (path.evaluate(z, 1.0).log_density - fit.log_prob(z)).nan_to_num(-math.inf)
        return batched_lbfgs(context, z[excess.topk(min(_STRAYS, len(z))).indices], width, steps)

    optima, end = concatenate([search.optima, context.once("strays", climb)]), run.population
    measure = partial(fit_scale, spread=standardize(end.particles.z, end.weights)[1])
    folded, allowance = replace(optima, z=fold(optima.z)), allowance or _LAPLACE_ALLOWANCE * fit.dim
    modes, unsorted = sort_optima(context, folded, search.symmetry, allowance, run, measure)
    return Restart(fit, from_fit, run, ModeSearch(search.symmetry, optima, modes, unsorted))


def covers(context: RunContext, made: Restart, search: ModeSearch) -> bool:
    """Whether the fit draws often enough in each mode of `search` whose mass matters."""
    fit, log_z = made.fit, made.run.log_z[-1] - search.symmetry.log_size
    limit = _THIN + (fit.dim / _DIMENSIONS_A_NAT if len(search.modes) == 1 else 0.0)

    def log_weight(mode: Mode) -> Tensor:
        """Its posterior mean within the mode, by importance sampling from the Laplace fit."""
        noise = to_float64(normal(fit.loc.new_empty(_MODE_DRAWS, fit.dim), context.generator))
        z = search.symmetry.fold(to_like(mode.loc + mode.scale.push(noise), fit.loc))
        log_p = to_float64(context.path.evaluate(z, 1.0).log_density)
        excess = (log_p - log_z - to_float64(fit.log_prob(z))).nan_to_num(neginf=0.0)
        return (log_p + noise.square().sum(1) / 2).softmax(0) @ excess

    heavy = (mode for mode in search.modes if mode.log_mass > log_z - _LIGHT)
    return not search.unsorted and all(log_weight(mode) < limit for mode in heavy)


class RestartPath(FittedPath):
    """From a fit to an earlier posterior, with a share of the prior."""

    known_to_user = False

    def __init__(self, fit: Mixture) -> None:
        super().__init__(fit, prior_share=PRIOR_SHARE)


def restart_sampler(
    context: RunContext, earlier: Earlier, kernel: Kernel | None, size: int
) -> Restart | str:
    """For a sampler that is on the path from the prior, and cannot fold. Or why it cannot go on."""
    own, target = context.path, context.path.target
    if reason := obstacle(earlier):
        return reason
    if not own.gradient_support.useful:
        return "there is no gradient to lead to new modes"

    def along(fit: Mixture, _: Symmetry) -> RunContext:
        path = RestartPath(fit).bind(target, inspected=own.gradient_support)
        path.stats, path.executor.ranks = own.stats, own.executor.ranks
        return replace(context, path=path, kernel=bind_kernel(kernel, path))

    draws, watched = earlier.draws(FITTED_DRAWS), earlier.unweighted(WATCHED_DRAWS)
    wide = target.dim > _MOST_FOR_A_MIXTURE
    made = restart(context, draws, watched, along, size=size, preconditioned=wide)
    if made is None:
        return MOVED_FAR
    if made.search.symmetry.layers:
        return "its modes have symmetric copies"
    return made if covers(context, made, made.search) else NEW_MODE


def _without_log_z(cloud: Particles) -> PilotRun:
    population = Population.of(cloud, to_float64(cloud.beta.new_zeros(len(cloud))))
    return PilotRun([0.0], [], [0.0], TuningTable([], [], []), population)


def _fit(context: RunContext, z: Tensor) -> Mixture:
    """In many dimensions it has the new target's curvature at the draws `z`."""
    dim = z.shape[1]
    if dim <= _MOST_FOR_A_MIXTURE or not context.path.gradient_support.useful:
        return MixtureFamily(max_components=_MOST_COMPONENTS).fit(z)
    seen = context.path.evaluate(z[: _DRAWS_A_DIMENSION * dim], 1.0, gradient=True)
    assert seen.gradient is not None
    scale = fit_to_gradients(seen.z, seen.gradient.nan_to_num(0.0, 0.0, 0.0))[1]
    return mixture_of(z.mean(0, keepdim=True), scale[None], z.new_zeros(1), dim)
