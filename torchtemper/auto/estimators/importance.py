"""Importance sampling from the proposal, where its weights are reliable."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchtemper.auto.budget import FEW_DIMENSIONS
from torchtemper.auto.chains import Chains
from torchtemper.auto.estimators.base import Estimate
from torchtemper.auto.estimators.batches import Route, run_batches
from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.explore.hidden_modes import spike_at
from torchtemper.auto.proposals import tails
from torchtemper.auto.proposals.base import OUTSIZE, Proposal, outsize_draw
from torchtemper.stats.pareto import pareto_k
from torchtemper.stats.resampling import systematic
from torchtemper.stats.weights import log_mean_exp, normalize
from torchtemper.utils.precision import to_float64

LEAST_VISITS = 20
"""A region counts as sampled if this many draws are expected in it."""

_LEAST_EFFICIENCY = 0.05  # below it, the trial draws are too few to show the tail of the weights
_HIGH_DIMENSION_MARGIN = 3  # on that, where there is no search of the tails
_CHECK_CHAINS, _CHECK_MOVES = 512, 6  # some 3,000 points, which show a region with 0.1% of the mass
_HIDDEN_MASS = 0.001  # a bias of log Z that is small beside any error that will be reported
_LIGHT_TAIL, _FINITE_VARIANCE = 0.3, 0.5  # Pareto k: under 1/m, the weights have m moments
_DOMINANT = 0.05  # the share of a sum from which one term makes it unreliable
_UNDERSTATED = 2.0  # times what the fit's own draws show, from which the error would be too small
_MANY_DRAWS, _MOST_DRAWS = 2**15, 2**17  # errors near 0.005 and 0.001
_MANY_ELEMENTS = 2**24  # in the draws that are taken whatever the tolerance, to bound memory
_DRAWS_BUDGET_PARTS = 4  # likewise, to bound their part of the budget left
_ONE_MODE_DRAWS = 8192  # they enter a narrow peak that a thousandth of them can


def applies(found: Findings, proposal: Proposal | None) -> bool:
    margin = 1 if found.call.target.dim <= FEW_DIMENSIONS else _HIGH_DIMENSION_MARGIN
    return proposal is not None and proposal.efficiency >= margin * _LEAST_EFFICIENCY


def pilot(found: Findings, proposal: Proposal) -> Route | None:
    call, excess, least = found.call, _reverse_log_weights(found, proposal), 0
    if call.target.dim > FEW_DIMENSIONS:  # even a good fit has widely spread weights
        least = min(
            _MANY_DRAWS, call.left // _DRAWS_BUDGET_PARTS, _MANY_ELEMENTS // call.target.dim
        )
    squares, k = normalize(proposal.log_weights).square(), pareto_k(proposal.log_weights)
    n = max(len(squares), least)
    if squares.max() / n > _DOMINANT * squares.mean() and k > _FINITE_VARIANCE:
        return None
    # The mean weight of posterior draws is the true second moment of the weights.
    if least and excess.exp().clamp(max=n).mean() * proposal.efficiency > _UNDERSTATED:
        return None
    if to_float64(excess > math.log(n / LEAST_VISITS)).mean() >= _HIDDEN_MASS:
        return None

    # Tails that were hard to cover hide a little mass, so finer precision would be false.
    thin = excess.max() > OUTSIZE or outsize_draw(proposal.z, proposal.log_weights) is not None
    light = not (proposal.source is tails or thin or k > _LIGHT_TAIL)
    draws = least, _MOST_DRAWS if light or least else _MANY_DRAWS
    if call.preset.assumes_one_mode:
        draws = _ONE_MODE_DRAWS, _ONE_MODE_DRAWS
    context = proposal.context(proposal.brief_path)
    return Route(context, [0.0, 1.0], None, 1.0, 1 / proposal.efficiency - 1, draws, light)


def run(found: Findings, route: Route) -> Estimate:
    estimate = run_batches(
        found.call,
        route,
        "Weighted fresh draws from the fit.",
        lambda z: spike_at(found, found.call.path.evaluate(z, 1.0)),
    )
    return replace(estimate, funnel_check=None) if route.light_tails else estimate


def _reverse_log_weights(found: Findings, proposal: Proposal) -> Tensor:
    """Of posterior draws, over the mean weight. They show where a proposal's own draws do not go.

    Some come from the annealing from the prior and owe nothing to it. The others are its own, moved
    on by the kernel into whatever tails and ridges that can reach.
    """
    call, context = found.call, proposal.context(proposal.brief_path)
    count = min(2 * call.size, _CHECK_CHAINS // call.preset.thrift)

    def check() -> Tensor:
        picks = systematic(normalize(proposal.log_weights), count, context.generator)
        chains = Chains.at(context, proposal.z[picks], count).calibrated(context)
        seen = [context.path.evaluate(found.cloud, 1.0)] * found.pilot.finished
        seen += chains.run(context, _CHECK_MOVES, adapt=1.0).kept
        log_weights = -torch.cat([context.path.increment(each, 0.0) for each in seen])
        return log_weights.nan_to_num(-math.inf, -math.inf) - log_mean_exp(proposal.log_weights)

    return context.once("reverse weights", check, count)
