"""Choose how to estimate: importance or bridge sampling from the fit, or else SMC."""

import functools
import math
from dataclasses import replace

import torch
from torch import Tensor

from torchtemper.annealing.step import move, reweight
from torchtemper.auto.bridging import estimate_by_bridge, suits_bridge
from torchtemper.auto.call import FEW_DIMENSIONS, SampleCall
from torchtemper.auto.estimating import Route
from torchtemper.auto.exploring import (
    USEFUL_ERROR,
    CostedPilot,
    Exploration,
    prior_context,
    run_pilot,
)
from torchtemper.auto.fitting import Reference, anneal_from, can_fit, try_fit
from torchtemper.auto.mixtures import with_components_at
from torchtemper.auto.refining import fit_reference
from torchtemper.families.mixture import scales_of
from torchtemper.paths.particles import concatenate
from torchtemper.paths.population import Arrival
from torchtemper.stats.pareto import pareto_k
from torchtemper.stats.resampling import systematic
from torchtemper.stats.weights import log_mean_exp, normalize
from torchtemper.utils.precision import to_float64

_LEAST_EFFICIENCY = 0.05  # below it, the trial draws are too few to show the tail of the weights
_HIGH_DIMENSION_MARGIN = 3  # on that, where added components cannot mend a fit
_CHECK_DRAWS, _CHECK_MOVES = 512, 6  # some 3,000 points, which show a region with 0.1% of the mass
_HIDDEN_MASS = 0.001  # a bias of log Z that is small beside any error that will be reported
_OUTLIER = math.log(20)  # a weight this far above the mean marks where the fit is too thin
_REPAIRS, _COMPONENTS_A_REPAIR = 2, 4  # a fit that needs more has the wrong shape
_LIGHT_TAIL, _FINITE_VARIANCE = 0.3, 0.5  # Pareto k: under 1/m, the weights have m moments
_DOMINANT = 0.05  # the share of a sum from which one term makes it unreliable
_UNDERSTATED = 2.0  # times what the fit's own draws show, from which the error would be too small
_LEAST_VISITS = 20  # a region counts as sampled if this many draws are expected in it
_FEW_DRAWS, _MANY_DRAWS, _MOST_DRAWS = 2**11, 2**15, 2**17  # errors near 0.02, 0.005 and 0.001
_MANY_ELEMENTS = 2**24  # in the draws that are taken whatever the tolerance, to bound memory
_DRAWS_BUDGET_PARTS = 4  # likewise, to bound their part of the budget left
_PRIOR_PREFERENCE = 2  # the route from the prior leans on no fit, which is worth twice the cost
_FLAT = 1.0  # nats of likelihood that optimising may gain over the particles, if it hides nothing
_SIGNIFICANT = 3  # standard errors between two pilots
_REVERSE_RUNS, _LEAST_UNREACHED = 256, 0.02  # the least share that so many runs tell from none
_LENGTHENINGS, _MORE_MOVES = 2, 3  # beyond nine times its moves, a route costs as the prior's does
_LEAST_RUNS = 32  # with fewer, a standard error is itself too noisy


def choose_route(call: SampleCall, found: Exploration) -> Route | None:
    """The cheapest route that the evidence so far supports, or None if the budget allows none."""
    from_prior = found.pilot
    if not can_fit(call, found) or _is_about_the_prior(call, found):
        return _from_prior(call, from_prior)
    reference = fit_reference(call, found)
    margin = 1 if call.target.dim <= FEW_DIMENSIONS else _HIGH_DIMENSION_MARGIN
    for attempt in range(_REPAIRS + 1):
        if reference.pilot is not None or reference.efficiency < margin * _LEAST_EFFICIENCY:
            break
        check = functools.partial(_reverse_check, call, found, reference)
        z, excess = reference.context.once("reverse check", check, len(reference.z))
        outliers = z[excess.topk(_COMPONENTS_A_REPAIR).indices.to(z.device)][
            : int((excess > _OUTLIER).sum())
        ]
        if len(outliers) and attempt < _REPAIRS and call.target.dim <= FEW_DIMENSIONS:
            reference = try_fit(call, found, with_components_at(reference.fit, outliers))
        elif _weights_are_reliable(reference, excess, least := _least_draws(call, reference)):
            call.notes.append(f"{_fit_note(reference)} Weighted fresh draws from it.")
            # Tails that were hard to cover hide a little mass, so finer precision would be false.
            easy = (
                attempt == 0
                and not len(outliers)
                and not pareto_k(reference.log_weights) > _LIGHT_TAIL
            )
            draws = (least, _MOST_DRAWS if easy or least else _FEW_DRAWS)
            variance = 1 / reference.efficiency - 1
            return Route(reference.brief, [0.0, 1.0], None, 1.0, variance, draws, easy)
        else:
            break
    call.notes.append(_fit_note(reference))
    if suits_bridge(call, found) and (made := estimate_by_bridge(call, found, reference)):
        return Route(reference.brief, [0.0, 1.0], None, 0.0, 0.0, easy=True, made=made)
    from_fit = reference.pilot or anneal_from(call, reference)
    if not from_fit.finished:
        return _from_prior(call, from_prior)
    cheap = from_prior.inefficiency < _PRIOR_PREFERENCE * from_fit.inefficiency
    preferred = (cheap and not found.hidden) or _falls_short(from_fit, from_prior)
    if preferred and not _falls_short(from_prior, from_fit):
        route = _from_prior(call, from_prior)
        if route is not None or _falls_short(from_fit, from_prior):
            return route
    return _from_fit(call, found, from_fit)


def _is_about_the_prior(call: SampleCall, found: Exploration) -> bool:
    """A network that its data hardly move needs no fit, which folding would only cut off."""
    run, optima = found.pilot.run, found.optima
    folded = bool(found.symmetry.layers) and call.target.dim > FEW_DIMENSIONS
    if not folded or optima is None or found.hidden or call.as_released or run.betas != [0, 1]:
        return False
    return bool(optima.terms[:, -1].max() < run.population.particles.terms[:, -1].max() + _FLAT)


def _reverse_check(
    call: SampleCall, found: Exploration, reference: Reference
) -> tuple[Tensor, Tensor]:
    """The fit's draws, then posterior draws, with the log of their weights over the mean weight.

    A fit's own draws seldom show where it is too thin, but posterior draws do. Some come from the
    annealing from the prior and owe nothing to the fit. The others are the fit's, moved on by the
    kernel into whatever tails and ridges it can reach.
    """
    context, n = reference.brief, min(2 * call.size, _CHECK_DRAWS)
    picks = systematic(normalize(reference.log_weights), n, call.generator)
    particles = context.path.evaluate(reference.z[picks], 1.0, context.kernel.needs_gradient)
    weights = torch.full_like(particles.beta, 1 / n)
    tuning = context.kernel.calibrate(
        context.path, context.kernel.initial_tuning(weights), particles, weights
    )
    seen = [context.path.evaluate(found.cloud, 1.0)] * found.pilot.finished
    for _ in range(_CHECK_MOVES):
        step = context.move(particles, tuning)
        particles, tuning = step.particles, context.kernel.adapt(tuning, step, weights, 1.0)
        seen.append(particles)
    posterior = concatenate(seen)
    log_weights = -context.path.increment(posterior, 0.0).nan_to_num(neginf=math.inf)
    excess = torch.cat([reference.log_weights, log_weights]) - log_mean_exp(reference.log_weights)
    return torch.cat([reference.z, posterior.z]), excess


def _least_draws(call: SampleCall, reference: Reference) -> int:
    """In many dimensions even a good fit has widely spread weights, which need many draws."""
    if call.target.dim <= FEW_DIMENSIONS:
        return 0
    return min(_MANY_DRAWS, call.left // _DRAWS_BUDGET_PARTS, _MANY_ELEMENTS // call.target.dim)


def _weights_are_reliable(reference: Reference, excess: Tensor, least_draws: int) -> bool:
    """The variance does not rest on a few draws, and next to no mass lies beyond their weights."""
    squares = normalize(reference.log_weights).square()
    n = max(len(squares), least_draws)
    dominated = squares.max() / n > _DOMINANT * squares.sum() / len(squares)
    if dominated and pareto_k(reference.log_weights) > _FINITE_VARIANCE:
        return False
    # The mean weight of posterior draws is the true second moment of the weights.
    moment = excess[len(squares) :].exp().clamp(max=n).mean()
    if least_draws and moment * reference.efficiency > _UNDERSTATED:
        return False
    beyond = excess[len(squares) :] > math.log(n / _LEAST_VISITS)
    return bool(to_float64(beyond).mean() < _HIDDEN_MASS)


def _falls_short(pilot: CostedPilot, other: CostedPilot) -> bool:
    pairs = zip(pilot.run.estimates, other.run.estimates, strict=False)
    return any(high - low > _SIGNIFICANT * math.hypot(a, b) for (low, a), (high, b) in pairs)


def _from_prior(call: SampleCall, pilot: CostedPilot) -> Route | None:
    if pilot.recentred and pilot.finished:
        allowance = call.annealing_share * call.left
        pilot = run_pilot(call, prior_context(call), "exploring", call.size, allowance)
    return _affordable(call, Route.along(pilot), "the prior") if pilot.finished else None


def _from_fit(call: SampleCall, found: Exploration, pilot: CostedPilot) -> Route | None:
    """The route along `pilot`, with as many moves as it takes to reach all of the posterior."""
    route, lowest = Route.along(pilot), pilot.run.population.particles.log_density.min()
    # The first annealing's particles are posterior draws, unless it ended in some poorer mode.
    typical = found.pilot.run.population.particles.log_density.median() > lowest
    if (
        call.target.dim <= FEW_DIMENSIONS
        or call.as_released
        or not (found.pilot.finished and typical)
    ):
        return _affordable(call, route, "the fit")
    allowed = max(_LEAST_UNREACHED, call.tolerance)
    for attempt in range(_LENGTHENINGS + 1):
        assert route.table is not None
        check = functools.partial(_reverse_log_weights, route, found.cloud[-_REVERSE_RUNS:])
        excess = route.context.once("reverse annealing", check, route.cost) - pilot.run.log_z[-1]
        # One run in a small cloud is no sign of anything.
        unreached = (int((excess > math.log(route.draws[1] / _LEAST_VISITS)).sum()) - 1) / len(
            excess
        )
        table = replace(route.table, moves=[_MORE_MOVES * moves for moves in route.table.moves])
        longer = replace(route, table=table, cost=_MORE_MOVES * route.cost)
        if unreached < allowed / 2 or attempt == _LENGTHENINGS or not _fits_budget(call, longer):
            break
        route = longer
    if unreached > allowed:
        return _from_prior(call, found.pilot)
    return _affordable(call, route, "the fit")


def _reverse_log_weights(route: Route, z: Tensor) -> Tensor:
    """The log weight with which the route would arrive at each of the posterior draws `z`.

    Where the kernel is slow to leave the fit, the route seldom arrives in parts of the posterior,
    and its own weights and error do not show that. Annealing back from those parts does.
    """
    context, table = route.context, route.table
    assert table is not None
    runs = Arrival.of(context.path.evaluate(z, 1.0, context.kernel.needs_gradient))
    for beta in reversed(route.betas[1:-1]):
        runs = reweight(context.path, runs, beta)[0]
        runs = move(context, runs, table.at(beta), table.moves_at(beta))[0]
    return -reweight(context.path, runs, 0.0)[0].log_weights.nan_to_num(neginf=math.inf)


def _fits_budget(call: SampleCall, route: Route) -> bool:
    return route.cost * max(_LEAST_RUNS, route.variance / USEFUL_ERROR**2) <= call.left


def _affordable(call: SampleCall, route: Route, origin: str) -> Route | None:
    if not _fits_budget(call, route):
        return None
    call.notes.append(f"Annealed fresh draws from {origin} in {len(route.betas) - 1} fixed levels.")
    return route


def _fit_note(reference: Reference) -> str:
    fit, warped = reference.fit, "a skew for each coordinate and " * (reference.warp is not None)
    return (
        f"Fitted a {scales_of(fit).name} Student-t mixture of {len(fit)}, with {warped}a "
        f"share of the prior; {reference.efficiency:.0%} of its draws are effective."
    )
