"""`sample` as one loop over two lists: the ways to fit a proposal, and the estimators."""

from dataclasses import replace
from functools import partial
from typing import Literal

from torchtemper.auto import migration, results
from torchtemper.auto.budget import FRUGAL, THOROUGH, USUAL
from torchtemper.auto.call import SampleCall
from torchtemper.auto.checks import doubts_of
from torchtemper.auto.confirmation import with_confirmation
from torchtemper.auto.discrete_modes import with_discrete_modes
from torchtemper.auto.estimators import (
    bridge,
    from_fit,
    from_prior,
    importance,
    latent,
    slow_mixing,
)
from torchtemper.auto.estimators.base import Estimator
from torchtemper.auto.estimators.langevin import run_ensemble, suits_ensemble
from torchtemper.auto.estimators.mcmc import run_chains
from torchtemper.auto.explore.exploring import explore
from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.feasibility import evidence_in_reach, may_be_out_of_reach
from torchtemper.auto.phases import with_spikes
from torchtemper.auto.proposals import laplace, peaks, refit, score_matching, stein, tails, warp
from torchtemper.auto.proposals.trials import Fit, Trials
from torchtemper.auto.summed_out import summed_out
from torchtemper.auto.trace import Attempt, Trace
from torchtemper.result import Result

Evidence = bool | Literal["auto"]

PROPOSALS: list[Fit] = [laplace, score_matching, refit, stein, warp, tails, peaks]
"""Each builds on the best so far, and the first needs none."""

ESTIMATORS: list[Estimator] = [importance, latent, bridge, from_fit, slow_mixing, from_prior]
"""Cheapest first, so that no dearer one's pilot runs while a cheaper one will do."""

_NETWORK_ANNEALING_SHARE = 0.07  # a pilot that needs more leaves too little to meet the tolerance
_ATTEMPT_COST = 3  # times what its exploring costs


def solve(call: SampleCall, evidence: Evidence) -> Result:
    """Make attempts until one raises no doubt, or the budget allows no larger one."""
    attempts = [Attempt(preset, PROPOSALS, ESTIMATORS) for preset in (USUAL, THOROUGH)]
    if call.gradient_free:  # a simulator's evaluations are dear
        attempts.insert(0, Attempt(FRUGAL, PROPOSALS, [importance]))
    if evidence is not True and suits_ensemble(call) and not migration.from_first_release(call):
        if not evidence or (may_be_out_of_reach(call.target) and not evidence_in_reach(call)):
            return results.unexplored(call, call.spent, run_ensemble(call), evidence)
        attempts = [each.with_preset(annealing_share=_NETWORK_ANNEALING_SHARE) for each in attempts]

    traces = list[Trace]()
    for attempt in migration.migrated(call, attempts):
        traces.append(trace := make_attempt(replace(call, preset=attempt.preset), attempt))
        doubts, found = doubts_of(trace), trace.found
        larger = call.spent + _ATTEMPT_COST * THOROUGH.multiple * trace.exploring_cost
        if attempt.preset.assumes_one_mode:
            if trace.estimate and not doubts and trace.peak is None:
                break
            if trace.peak is not None:
                call = call.starting_also_at(found.call.target.space.to_written(trace.peak))
        elif not doubts or attempt.preset.multiple > 1 or call.left < larger:
            break
        else:
            call = found.call.in_space(call.target.space)

    if trace.estimate:
        return results.estimated(traces, doubts)
    by_ensemble = suits_ensemble(call) and not attempt.preset.basic
    draws = run_ensemble(found.call) if by_ensemble else run_chains(found)
    return results.out_of_reach(traces, draws, evidence)


def make_attempt(call: SampleCall, attempt: Attempt, found: Findings | None = None) -> Trace:
    """Explore and estimate. Then look for the mass that both can pass by."""
    estimate = partial(_estimated, attempt)
    trace = with_spikes(estimate(found or explore(call)), estimate)
    return with_confirmation(with_discrete_modes(trace))


def _estimated(attempt: Attempt, found: Findings) -> Trace:
    """Take the best proposal, and run the first estimator whose pilot passes."""
    call = found.call
    trace = Trace(found, call.spent)
    if found.valley:
        return trace
    if summed := summed_out(found, partial(solve, evidence=True)):
        return replace(trace, estimate=summed, estimate_cost=call.spent - trace.exploring_cost)
    if attempt.proposals and found.can_fit and not found.is_about_the_prior:
        trace = replace(trace, trials=Trials(found, attempt.proposals))
    for estimator in attempt.estimators:
        if estimator.applies(found, trace.proposal):
            plan, before = estimator.pilot(found, trace.proposal), call.spent
            if plan is not None and (estimate := estimator.run(found, plan)):
                cost = call.spent - before
                return replace(trace, estimator=estimator, estimate=estimate, estimate_cost=cost)
            trace = replace(trace, declined=(*trace.declined, estimator))
    return trace
