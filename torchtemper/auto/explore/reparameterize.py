"""Reparameterize a funnel in the likelihood or a `Density`, where no prior says how to recentre.

Draws show which coordinates set the scale of the others, and an affine coupling layer (Dinh,
Sohl-Dickstein and Bengio 2017, https://arxiv.org/abs/1605.08803) is fitted to them. Chains in its
coordinates get further into the neck, and their draws give a better coupling.
"""

from dataclasses import replace
from functools import partial

from torch import Tensor

from torchtemper.auto.chains import SHORT_DRAWS, short_chain_draws
from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.explore.hidden_modes import narrow_modes, optima_from
from torchtemper.auto.explore.pilots import Pilot
from torchtemper.paths.particles import Particles
from torchtemper.priors.coupling import CoupledSpace
from torchtemper.search.funnels import divergence, first_coupling, fit_coupling, scale_columns
from torchtemper.utils.precision import to_float64, to_like

_MOST_DIMENSIONS = 1024  # the search for scales pairs every coordinate with every other
_ROUNDS = 3  # each reaches about as far into a neck again as the one before
_WORTHWHILE = 0.5  # of the divergence, on fresh draws, must be left for a change to be kept
_SMALL_DIVERGENCE = 0.05  # at which nine in ten draws from a fit would be effective
_BUDGET_PARTS = 4  # of the budget left, which all the rounds must fit into


def reparameterized(found: Findings) -> Findings:
    """The findings in coordinates without the funnel, if there is one and a coupling mends it.

    One map would bend some modes to straighten another, so it serves for a single basin only.
    """
    plain, run, inner = found.call, found.pilot.run, found.call.target.space
    single = len(found.modes) + found.unsorted <= 1 and not (found.hidden or found.symmetry.layers)
    cost, cloud = (_ROUNDS + 1) * SHORT_DRAWS * plain.trajectory, run.population.particles
    affordable = inner.dim <= _MOST_DIMENSIONS and cost <= plain.left / _BUDGET_PARTS
    applies = single and affordable and plain.smooth and found.pilot.finished
    if not (applies and scale_columns(*_float64(cloud))):
        return found
    call, seen = plain, short_chain_draws(plain, cloud.z)
    if not (columns := scale_columns(*_float64(seen))):
        return found
    coupling = first_coupling(*_float64(seen), columns)
    for done in range(_ROUNDS):
        fit = partial(fit_coupling, *_float64(seen), coupling)
        coupling = call.context(stage="fitting").once("coupling", fit)
        call = call.in_space(space := CoupledSpace(inner, coupling))
        draws = short_chain_draws(call, space.from_inner(seen.z))
        seen = plain.path.evaluate(space.to_inner(draws.z)[0], 1.0, gradient=True)
        left = divergence(*_float64(draws))
        if not done and not left < _WORTHWHILE * divergence(*_float64(seen)):
            return replace(found, call=call.in_space(inner))
        if left < _SMALL_DIVERGENCE:
            break

    particles = call.path.evaluate(space.from_inner(cloud.z), 1.0, gradient=True)
    pilot = Pilot(None, replace(run, population=run.population.moved_to(particles)), 0)
    funnel = tuple(inner.label(column) for column in columns)
    new = replace(found, call=call, pilot=pilot, cloud=draws.z, optima=None, funnel=funnel)
    for old in found.modes:
        optima = optima_from(call, inner.to_written(to_like(old.loc[None], inner.like)))
        new = replace(new, modes=[replace(m, hits=old.hits) for m in narrow_modes(new, optima)])
    return new


def _float64(particles: Particles) -> tuple[Tensor, Tensor]:
    assert particles.gradient is not None
    return to_float64(particles.z), to_float64(particles.gradient)
