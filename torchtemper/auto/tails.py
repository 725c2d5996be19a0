"""Find tails of the posterior that a fit misses, and add components that cover them.

Importance sampling cannot see mass where its proposal draws nothing, and then understates the error
of any expectation that rests there. The square root of the posterior reaches twice as far in nats.
Unless a widened fit already covers that, a second mixture is fitted to it in rounds, each of which
follows a heavy tail or a curved ridge further out.
"""

import math
from dataclasses import replace

from torch import Tensor

from torchtemper.auto.call import FEW_DIMENSIONS, SampleCall
from torchtemper.auto.estimating import Route
from torchtemper.auto.exploring import Exploration
from torchtemper.auto.fitting import Reference, log_proposal, try_fit
from torchtemper.auto.mixtures import joined
from torchtemper.engine.context import RunContext
from torchtemper.families.fitting import MixtureFamily
from torchtemper.families.mixture import Mixture
from torchtemper.paths.fitted import FittedPath
from torchtemper.stats.pareto import pareto_k
from torchtemper.stats.weights import effective_size, log_mean_exp

_FIRST_WIDENING = 2.0  # the square root of a normal density is √2 wider, and this leaves room
_WIDENING = 1.4  # of a fit to the square root itself, so that the next round sees beyond it
_COVERED_EFFICIENCY, _COVERED_K = 0.5, 0.0  # a normal posterior gives 0.55, and bounded weights
_POWER = 0.5
_OUTSIZE = math.log(10)  # a weight this far above the mean marks a region as seldom drawn
_NEGLIGIBLE = 1e-4  # of the mass: a few draws' worth in the largest result
_ROUNDS = 4  # each gains about two nats of depth
_TAIL_SHARE = 0.25  # of the draws; the efficiency falls by at most that
_SUFFICIENT_EFFICIENCY = 0.3  # from which importance sampling beats annealing from the fit
_COMPONENTS = 8  # enough to follow a curved ridge
_LEAST_BUDGET = 100_000  # evaluations left, so that the rounds take no more than a quarter
_DRAWS = 2**15  # once the tails are covered, precision is real and worth taking where it is cheap


def cover_tails(call: SampleCall, found: Exploration, route: Route) -> Route:
    """The route, from a fit with heavier tails if it starts from one that needs them."""
    path = route.context.path
    if not isinstance(path, FittedPath) or call.target.dim > FEW_DIMENSIONS:
        return route
    if call.left < _LEAST_BUDGET or call.as_released:
        return route
    if route.table is None:
        route = replace(route, draws=(0, max(route.draws[1], _DRAWS)))
    fit = tails = path.fit
    probes, missed = _probe(call, found, fit, _FIRST_WIDENING), 0.0
    log_weights = _flattened(probes)
    efficiency = effective_size(log_weights) / len(log_weights)
    if efficiency > _COVERED_EFFICIENCY and not pareto_k(log_weights) > _COVERED_K:
        return route

    for _ in range(_ROUNDS):
        family = MixtureFamily(max_components=_COMPONENTS)
        tails = family.fit(probes.z, _flattened(probes), start=tails)
        probes = _probe(call, found, tails, _WIDENING)
        missed += _missed_mass(route.context, probes) / _ROUNDS
    if route.table is None and not missed > _NEGLIGIBLE:
        return route
    trial = try_fit(call, found, joined([fit, tails], [1 - _TAIL_SHARE, _TAIL_SHARE]))
    if route.table is not None:
        unseen = _missed_mass(trial.context, _probe(call, found, tails, _FIRST_WIDENING))
        if trial.efficiency < _SUFFICIENT_EFFICIENCY or not unseen < _NEGLIGIBLE:
            return replace(route, context=replace(route.context, path=trial.context.path))
        call.notes.pop()  # of the annealing that is no longer needed
    call.notes.append("Added components for the tails, and weighted fresh draws from that fit.")
    return Route(trial.brief, [0.0, 1.0], None, 1.0, 1 / trial.efficiency - 1, (0, _DRAWS))


def _probe(call: SampleCall, found: Exploration, fit: Mixture, widening: float) -> Reference:
    """Weighted draws from a wider fit. A NaN so far out is no fault of the model."""
    stats = call.path.stats
    faults = stats.faults, stats.examples
    probes = try_fit(call, found, replace(fit, scale=widening * fit.scale))
    stats.faults, stats.examples = faults
    return probes


def _missed_mass(context: RunContext, probes: Reference) -> float:
    """The share of the mass whose weights would be outsize, had the context's path drawn it."""
    log_ratio = log_proposal(probes.context, probes.z) - log_proposal(context, probes.z)
    outsize = probes.log_weights + log_ratio - log_mean_exp(probes.log_weights) > _OUTSIZE
    return float(probes.log_weights.softmax(0)[outsize].sum())


def _flattened(probes: Reference) -> Tensor:
    """Their log weights for the square root of the posterior."""
    return _POWER * probes.log_weights - (1 - _POWER) * log_proposal(probes.context, probes.z)
