"""Reparameterize curved ridges, and funnels that no prior says how to recentre, by a learned map.

The map is fitted to the draws of short chains and to their gradients, as in nutpie
(https://arxiv.org/abs/2603.18845). Chains in its coordinates get further along a ridge or into a
neck, and their draws give a better map.
"""

import math
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from torchtemper.auto.call import SampleCall
from torchtemper.auto.chains import SHORT_DRAWS, short_chain_draws
from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.explore.hidden_modes import narrow_modes, optima_from
from torchtemper.auto.explore.pilots import standing_in
from torchtemper.paths.particles import Particles
from torchtemper.priors.coupling import CoupledSpace, Layer, Shear, splines_in
from torchtemper.search.fit_map import SMALL_DIVERGENCE, fit_map
from torchtemper.search.funnels import divergence, scale_columns
from torchtemper.search.ridges import CURVED, THIN, Misfit, explained_by
from torchtemper.utils.precision import to_float64, to_like

_MOST_DIMENSIONS = 1024  # the search for scales pairs every coordinate with every other
_ROUNDS = 3  # each reaches about as far into a neck again as the one before
_WORTHWHILE = 0.5  # of the divergence, on fresh draws, must be left for a change to be kept
_SETBACK = 1.5  # times an earlier map's divergence; draws that reach further may have more
_WIDENING = 1.5  # of normal draws, whose outermost are then five standard deviations out
_DEPTH = 10.0  # nats, and one a dimension, below the draws, from which a point is off the ridge
_UNVERIFIED, _MOST_UNVERIFIED = 0.01, 0.03  # as lost on steep ridges, for each unit of divergence
_BUDGET_PARTS = 4  # of the budget left, which all the rounds must fit into


def reparameterized(found: Findings) -> Findings:
    """The findings in the coordinates of a learned map, if the posterior needs one and it pays."""
    plain, run, inner = found.call, found.pilot.run, found.call.target.space
    cloud = run.population.particles
    if plain.context().skipped("chains") or not _may_pay(found):
        return found
    if (learned := _learned(plain, cloud.z)) is None:
        return found
    space, draws, left = learned
    call = plain.in_space(space)
    pilot = standing_in(call, run, space.from_inner(cloud.z))
    new = replace(found, call=call, pilot=pilot, cloud=draws.z, optima=None, modes=[], unsorted=0)
    new = replace(new, unverified=min(_MOST_UNVERIFIED, _UNVERIFIED * left))
    if not found.modes:
        return new
    written = inner.to_written(to_like(torch.stack([m.loc for m in found.modes]), inner.like))
    modes = narrow_modes(new, optima_from(call, written))
    hits = sum(mode.hits for mode in found.modes)
    # Optima that stopped short on a ridge now merge. A map that straightens one true mode would
    # bend the others.
    if len(modes) > 1:
        return replace(found, call=call.in_space(inner))
    return replace(new, modes=[replace(m, hits=hits) for m in modes], hidden={})


def _learned(call: SampleCall, z: Tensor) -> tuple[CoupledSpace, Particles, float] | None:
    """From rounds of fitting and sampling: a map that pays, draws in it, and their divergence."""
    inner, seen, layers = call.target.space, short_chain_draws(call, z), list[Layer]()
    best, limit = None, math.inf
    for done in range(_ROUNDS):
        context, fit = call.context(stage="fitting"), partial(fit_map, *_float64(seen), layers)
        if context.skipped("map") or not (layers := context.once("map", fit)):
            break
        if len((space := CoupledSpace(inner, layers)).examples) < len(inner.examples) / 2:
            break  # it overflows at most draws of the prior
        mapped = call.in_space(space)
        draws = short_chain_draws(mapped, space.from_inner(seen.z))
        splines = splines_in(layers)
        # Splines hold only as far as they have seen, and chains stop where they fail.
        v = torch.cat([_further_out(mapped, draws, splines), draws.z]) if splines else draws.z
        mapped.in_space(inner)
        seen = call.path.evaluate(space.to_inner(v)[0], 1.0, gradient=True)
        left = float(divergence(*_float64(draws)))
        if not left < min(limit, _WORTHWHILE * float(divergence(*_float64(seen)))):
            break
        best, limit = (space, draws, left), _SETBACK * (left + 1)
        if left < SMALL_DIVERGENCE and (done or not splines):
            break
    return best


def _further_out(call: SampleCall, draws: Particles, splines: list[Shear]) -> Tensor:
    """Widened draws, put back on the ridge by a Newton step in the directions that splines move."""
    v, gradient = _float64(draws)
    with call.path.stats.ignoring_faults():
        wide = to_like(v.mean(0).lerp(v, _WIDENING), draws.z)
        v, slopes = _float64(call.path.evaluate(wide, 1.0, gradient=True))
        ways = torch.stack([torch.linalg.svd(to_float64(each.shifts)).Vh[0] for each in splines])
        usual = gradient @ ways.T
        v = v + (slopes @ ways.T - usual) @ torch.linalg.pinv(usual.T @ usual / len(v)) @ ways
        landed = call.path.evaluate(to_like(v, wide), 1.0)
    return landed.z[landed.log_density > draws.log_density.min() - _DEPTH - v.shape[1]]


def _may_pay(found: Findings) -> bool:
    """Told from the annealed particles, at no evaluation. After a doubt, any misfit is a reason."""
    call, cloud = found.call, found.pilot.run.population.particles
    cost, dim = (_ROUNDS + 1) * SHORT_DRAWS * call.trajectory, call.target.dim
    affordable = dim <= _MOST_DIMENSIONS and cost <= call.left / _BUDGET_PARTS
    if found.symmetry.layers or not (affordable and call.smooth and found.pilot.finished):
        return False
    z, gradient = _float64(cloud)
    single = len(found.modes) + found.unsorted - sum(found.hidden.values()) <= 1
    if single and scale_columns(z, gradient):
        return True
    if len(z) < 2 * dim:
        return False
    if (misfit := Misfit(z, gradient).variances[0]) > CURVED and call.preset.multiple > 1:
        return True
    return bool(misfit > THIN) and (single or not explained_by(found.modes, z, gradient))


def _float64(particles: Particles) -> tuple[Tensor, Tensor]:
    assert particles.gradient is not None
    return to_float64(particles.z), to_float64(particles.gradient)
