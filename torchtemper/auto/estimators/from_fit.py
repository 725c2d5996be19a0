"""Sequential Monte Carlo from the proposal (Del Moral, Doucet and Jasra 2006), on fixed levels.

Where the kernel is slow to leave the proposal, a run seldom arrives in parts of the posterior, and
its own weights and error do not show that. Annealing back from those parts does (Neal 2005).
"""

import math
from dataclasses import replace
from functools import partial

from torch import Tensor

from torchtemper.annealing.step import move, reweight
from torchtemper.auto.budget import FEW_DIMENSIONS
from torchtemper.auto.estimators.base import Estimate
from torchtemper.auto.estimators.batches import Route, run_batches
from torchtemper.auto.estimators.importance import LEAST_VISITS
from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.proposals.base import Proposal
from torchtemper.paths.population import Arrival

_PRIOR_PREFERENCE = 2  # annealing from the prior leans on no fit, which is worth twice the cost
_QUICK_MIXING = 5  # moves a level; a pilot that needed no more shows that the kernel mixes well
_REVERSE_RUNS, _LEAST_UNREACHED = 256, 0.02  # the least share that so many runs tell from none
_LENGTHENINGS, _MORE_MOVES = 2, 3  # beyond nine times its moves, a route costs as the prior's does


def applies(found: Findings, proposal: Proposal | None) -> bool:
    return proposal is not None


def pilot(found: Findings, proposal: Proposal) -> Route | None:
    """None too if annealing from the prior found more mass, or as much at a like cost."""
    call, own, prior = found.call, proposal.pilot, found.pilot
    if not own.finished or own.falls_short_of(prior):
        return None
    cheap = prior.inefficiency < _PRIOR_PREFERENCE * own.inefficiency
    if cheap and not (found.hidden or prior.falls_short_of(own)) and Route.along(prior).fits(call):
        return None
    route: Route | None = Route.along(own)
    if route and call.target.dim > FEW_DIMENSIONS:
        if max(moves := own.run.table.moves) <= _QUICK_MIXING:
            # The pilot's last moves only showed that it had mixed, and these levels are closer.
            route = _with_moves(route, [1] * len(moves))
        # The first annealing's particles are posterior draws, unless it ended in some poorer mode.
        lowest = own.run.population.particles.log_density.min()
        if prior.finished and prior.run.population.particles.log_density.median() > lowest:
            route = _reaching_everywhere(found, route, own.run.log_z[-1])
    return route if route and route.fits(call) else None


def run(found: Findings, route: Route) -> Estimate:
    note = f"Annealed fresh draws from the fit in {len(route.betas) - 1} fixed levels."
    return run_batches(found.call, route, note)


def _reaching_everywhere(found: Findings, route: Route, log_z: float) -> Route | None:
    """The route with as many moves as it takes to arrive at nearly all the annealed particles."""
    allowed = max(_LEAST_UNREACHED, found.call.tolerance)
    for left in reversed(range(_LENGTHENINGS + 1)):
        assert route.table is not None
        check = partial(_reverse_log_weights, route, found.cloud[-_REVERSE_RUNS:])
        excess = route.context.once("reverse annealing", check, route.cost) - log_z
        beyond = int((excess > math.log(route.draws[1] / LEAST_VISITS)).sum())
        unreached = (beyond - 1) / len(excess)  # one run in a small cloud is no sign of anything
        longer = _with_moves(route, [_MORE_MOVES * moves for moves in route.table.moves])
        if unreached < allowed / 2 or not left or not longer.fits(found.call):
            break
        route = longer
    return None if unreached > allowed else route


def _with_moves(route: Route, moves: list[int]) -> Route:
    assert route.table is not None
    cost = route.cost * sum(moves) / sum(route.table.moves)
    return replace(route, table=replace(route.table, moves=moves), cost=cost)


def _reverse_log_weights(route: Route, z: Tensor) -> Tensor:
    """The log weight with which the route would arrive at each of the posterior draws `z`."""
    context, table = route.context, route.table
    assert table is not None
    runs = Arrival.of(context.path.evaluate(z, 1.0, context.kernel.needs_gradient))
    for beta in reversed(route.betas[1:-1]):
        runs = reweight(context.path, runs, beta)[0]
        runs = move(context, runs, table.at(beta), table.moves_at(beta))[0]
    return -reweight(context.path, runs, 0.0)[0].log_weights.nan_to_num(neginf=math.inf)
