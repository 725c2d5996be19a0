"""Checks of an estimate against all else that its attempt saw. Each gives a list of warnings."""

import math
from dataclasses import replace
from functools import partial

import torch

from torchtemper import diagnostics
from torchtemper.auto.estimators.base import Estimate
from torchtemper.auto.explore.findings import AGREEING_STARTS, PRIOR, Findings
from torchtemper.auto.proposals.base import PRIOR_SHARE
from torchtemper.auto.trace import Trace
from torchtemper.diagnostics import funnel
from torchtemper.priors.joint import Joint
from torchtemper.search.differences import DifferencedPath
from torchtemper.search.short_tails import can_difference, short_tails
from torchtemper.stats.pareto import pareto_k
from torchtemper.stats.resampling import systematic
from torchtemper.stats.samples import WeightedSamples

_DISAGREEMENT = 4.5  # standard errors; a pilot's error is rough, so the usual 3 would often fire
_SLACK_ABOVE, _SLACK_BELOW = 0.1, 0.05  # nats by which a pilot's tuning may bias its own log Z
_DOMINANT_WEIGHT = 0.01  # below this share the largest weight cannot upset the estimate
_CONFIRMING_ERROR, _CONFIRMING_GAP = 0.15, 0.3  # nats: a pilot this sure and near is a second proof
_LIGHT_SHARE = 0.05  # of the mass; unseen modes like those seen once would hardly change log Z
_LAPLACE_SLACK = 5.0  # nats, and one more for each dimension, by which that mass may be too high
_DRAWS_IN_THE_NECK = 10  # prior draws of a fair weight that cover the neck of a funnel
_SLIGHT_SHARE = 0.5 / funnel.DRAWS  # of all the weight: the steepest picks are twice as many draws
_PARTS = 10  # of the evaluations so far, for gradients by differences
_PRECISION_DRAWS = 512  # enough to tell a median and a spread


def doubts_of(trace: Trace) -> list[str]:
    """Signs of missed mass, which more exploring might lift."""
    if (estimate := trace.estimate) is None:
        return trace.doubts_of_look
    own = [unseen_modes, _prior_in_doubt] if estimate.from_proposal else [_unreached_modes]
    checks = [_pilot_higher, *own, _short_tails]
    doubts = [doubt for check in checks for doubt in check(trace.found, estimate)]
    return trace.doubts_of_look + doubts


def faults_of(trace: Trace) -> list[str]:
    """What else is wrong with the estimate."""
    estimate = trace.estimate
    assert estimate is not None
    call, log_weights = trace.found.call, estimate.log_weights
    faults = diagnostics.low_ess(estimate.ess, len(log_weights)) + estimate.warnings
    if log_weights.softmax(0).max() > _DOMINANT_WEIGHT:
        faults += diagnostics.heavy_tail(pareto_k(log_weights), log_weights)
    faults += _funnel(trace.found, estimate)
    if (error := float(estimate.log_z_se)) > call.tolerance:
        needed = call.budget + trace.estimate_cost * (error / call.tolerance) ** 2
        faults.append(
            f"The budget ended with a standard error of {error:.2g}, above the tolerance "
            f"of {call.tolerance:.2g}. Raise max_evaluations from {call.budget:,} to about "
            f"{needed:.0e}."
        )
    some = call.path.evaluate(estimate.z[:_PRECISION_DRAWS], 1.0)
    return faults + diagnostics.lost_precision(call.path, some, log_weights[:_PRECISION_DRAWS])


def _pilot_higher(found: Findings, estimate: Estimate) -> list[str]:
    log_z, own_error = float(estimate.log_z), float(estimate.log_z_se)
    return [
        f"Annealing from the prior found log Z = {rough:.2f} ± {error:.2f}, above "
        f"the estimate of {log_z:.2f}, so some mass may be missing."
        for rough, error in found.pilot.run.estimates
        if rough - log_z > _SLACK_ABOVE + _DISAGREEMENT * math.hypot(error, own_error)
    ]


def unseen_modes(found: Findings, estimate: Estimate) -> list[str]:
    """An incomplete search, unless annealing confirms the estimate or the lone modes are light."""
    once = [mode.log_mass for mode in found.modes if mode.hits == 1]
    confirmed = found.origin == PRIOR and any(
        error < _CONFIRMING_ERROR and abs(rough - estimate.log_z) < _CONFIRMING_GAP
        for rough, error in ([found.second] if found.second else found.pilot.run.estimates)
    )
    if confirmed or not found.incomplete:
        return []
    total = torch.tensor([mode.log_mass for mode in found.modes], device="cpu").logsumexp(0)
    share = sum(math.exp(mass - total) for mass in once)
    if share < max(_LIGHT_SHARE, found.call.tolerance) and not found.unsorted:
        return []
    return [
        f"The search for modes is not complete: {len(once)} were found only once, and "
        f"{found.unsorted} more were left out of the fit. Log Z may be too low."
    ]


def _prior_in_doubt(found: Findings, estimate: Estimate) -> list[str]:
    """A proposal's weights rest on the constant of the prior's `log_prob`; annealing's do not."""
    target, log_z, own_error = found.call.target, estimate.log_z, estimate.log_z_se
    by_hand = target.includes_prior and any(isinstance(f, Joint) for f in target.space.factors)
    return [
        f"Annealing from the prior found log Z = {rough:.2f} ± {error:.2f}, below the "
        f"estimate of {log_z:.2f}. Either it missed a mode, or the prior's log_prob "
        "is not the normalised density of its draws and the estimate is wrong."
        for rough, error in found.pilot.run.estimates
        if by_hand and log_z - rough > _SLACK_BELOW + _DISAGREEMENT * math.hypot(error, own_error)
    ]


def _unreached_modes(found: Findings, estimate: Estimate) -> list[str]:
    """A mode that many optimisations agree on, and that alone outweighs the estimate."""
    least = estimate.log_z + _LAPLACE_SLACK + found.call.target.dim - found.symmetry.log_size
    return [
        f"Optimisation found a mode with a log mass near {mode.log_mass:.1f}, which the "
        f"annealing (log Z = {estimate.log_z:.1f}) did not reach."
        for mode in found.modes
        if mode.hits >= AGREEING_STARTS and mode.log_mass > least
    ][:1]


def _short_tails(found: Findings, estimate: Estimate) -> list[str]:
    call, context = found.call, found.call.context()
    differenced = call.gradient_free and can_difference(call.target.dim, call.spent // _PARTS)
    applies = not (found.symmetry.layers or estimate.follows_tails)
    if not (applies and (call.smooth or differenced)) or context.skipped("short tails"):
        return []
    if differenced:
        steps = torch.finfo(estimate.z.dtype).eps ** (1 / 3) * found.cloud.std(0)
        context = replace(context, path=DifferencedPath(call.path, steps))
    draws = WeightedSamples(estimate.z, estimate.log_weights, estimate.groups)
    check = partial(short_tails, context, draws, estimate.log_z, found.modes)
    return context.once("short tails", check)


def _funnel(found: Findings, estimate: Estimate) -> list[str]:
    if not (found.call.smooth and estimate.funnel_check):
        return []
    (context, tuning), path, n = estimate.funnel_check, found.call.path, len(estimate.z)
    picks = systematic(estimate.log_weights.softmax(0), funnel.DRAWS, context.generator)
    seen = path.evaluate(estimate.z[picks], 1.0, gradient=True)
    rows = torch.arange(len(seen), device=picks.device)
    neck = funnel.find_funnel(seen, rows, tuning or context.kernel.initial_tuning(seen.z))
    if neck is None:
        return []
    if tuning is None:
        # Weights grow on the way into a neck that a fit misses. Where they do not, it just ends.
        log_weights = -context.path.increment(context.path.evaluate(neck.particles.z, 1.0), 0.0)
        if log_weights.max() - estimate.log_z < math.log(_SLIGHT_SHARE * n):
            return []
    # A hierarchical prior has the same neck, and its own draws may cover it.
    share = PRIOR_SHARE if estimate.from_proposal else 1.0
    odds = -path.increment(neck.particles, 0.0).median() - estimate.log_z
    covered = odds < math.log(share * n / _DRAWS_IN_THE_NECK)
    return [] if covered and not (share == 1 and neck.made_by_likelihood) else neck.warnings()
