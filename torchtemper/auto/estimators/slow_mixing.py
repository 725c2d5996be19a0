"""Anneal discrete parameters from the prior, on levels that are set by how slowly they mix.

Resampling cannot make up for a kernel that lags behind its levels. So rounds of plain AIS measure
where the variance of the log weights grows, and the levels are put there (Neal 1998, section 5).
"""

import math
from dataclasses import replace

from torch import Tensor

from torchtemper.annealing.step import anneal, begin
from torchtemper.auto.estimators import from_prior
from torchtemper.auto.estimators.batches import Route
from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.proposals.base import Proposal
from torchtemper.paths.population import Population
from torchtemper.paths.schedules import respace

_LAGGING = 1.3  # times the variance that perfect mixing would give the first pilot
_RUNS = 128
_OUTLYING = 4.0  # upper spreads below the median, where a weight counts for no more than zero
_STRETCHES = 10  # of the path, in each of which so few runs can tell the growth of a variance
_WANTED_VARIANCE = 0.7  # of the log weights: the fewest draws then meet the default tolerance
_TRUSTED_VARIANCE = 3.0  # above this a round lags too far behind its levels to foresee a longer one
_GROWTH = 4  # in levels, from one round to the next
_FEWEST_DRAWS = 600  # that the budget must allow for

run = from_prior.run


def applies(found: Findings, proposal: Proposal | None) -> bool:
    """All the parameters are discrete, as the tuning shows, and the first pilot lagged."""
    run = found.pilot.run
    if not (found.pilot.finished and "chosen" in run.table.tunings[-1]):
        return False
    ideal = sum(math.expm1(length**2) for length in run.lengths)
    return len(run.population) * float(run.population.log_z_se) ** 2 > _LAGGING * ideal


def pilot(found: Findings, proposal: Proposal | None) -> Route | None:
    """None if the budget is too small for it."""
    call, route = found.call, Route.along(found.pilot)
    table = found.pilot.run.table
    route = replace(route, table=replace(table, moves=[1] * len(table.moves)))
    knots, lengths = found.pilot.run.betas, found.pilot.run.lengths
    levels = math.ceil((len(route.betas) - 1) * sum(table.moves) / len(table.moves))
    if route.cost * _FEWEST_DRAWS > call.left:
        return None
    while True:
        betas, before = respace(knots, lengths, levels), call.spent
        variances = _variances(replace(route, betas=betas))
        if not variances.isfinite().all() or call.spent == before:
            return None
        price = (call.spent - before) / _RUNS / (len(betas) - 1)
        ends = sorted({round(i * (len(betas) - 1) / _STRETCHES) for i in range(_STRETCHES + 1)})
        growth = variances[ends].diff().clamp(min=0.1 * variances[-1] / _STRETCHES).tolist()
        knots, lengths = betas, []
        for first, last, grown in zip(ends, ends[1:], growth, strict=False):
            lengths += [math.sqrt(grown / (last - first))] * (last - first)
        needed, most = sum(lengths) ** 2, call.left / price / _FEWEST_DRAWS
        if needed <= _TRUSTED_VARIANCE * levels or most <= _GROWTH * levels:
            break
        levels = math.ceil(min(_GROWTH * levels, needed / 2))
    levels = max(len(route.betas), math.ceil(min(needed / _WANTED_VARIANCE, most)))
    variance = min(math.expm1(min(needed / levels, 20.0)), max(1.0, route.variance))
    betas = respace(knots, lengths, levels)
    return replace(route, betas=betas, cost=price * levels, variance=variance)


def _variances(route: Route) -> Tensor:
    """That of the log weights at each level of one round."""
    context, betas, table = route.context, route.betas, route.table
    assert table is not None

    def first() -> tuple[Population, Tensor]:
        population = begin(context, _RUNS)
        return population, population.log_weights.new_zeros(len(betas))

    def step(state: tuple[Population, Tensor], done: int) -> tuple[Population, Tensor] | None:
        if (number := done + 1) == len(betas):
            return None
        beta, variances = betas[number], state[1].clone()
        population = anneal(context, state[0], beta, table.at(beta), partial=True).population
        variances[number] = _spread(population.log_weights)
        context.report("spacing levels", number / (len(betas) - 1), {"beta": beta})
        return population, variances

    return context.loop("spacing levels", first, step, betas)[1]


def _spread(log_weights: Tensor) -> Tensor:
    """Their variance, which a few runs that are stuck far below the rest must not decide."""
    finite = log_weights.where(log_weights.isfinite(), math.nan)
    middle, upper = finite.nanquantile(finite.new_tensor([0.5, 0.84]))
    finite = finite.clamp(min=middle - _OUTLYING * (upper - middle).clamp(min=1))
    return (finite - finite.nanmean()).square().nanmean()
