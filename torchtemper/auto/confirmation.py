"""Anneal from the prior again, where only that could clear an incomplete search for modes.

On a shell or a ridge of maxima every optimisation ends somewhere new, so no search is complete.
But an estimate that owes nothing to the search can show that nothing was lost.
"""

import math
from dataclasses import replace

from torchtemper.auto.checks import unseen_modes
from torchtemper.auto.estimators import from_prior
from torchtemper.auto.estimators.batches import run_batches
from torchtemper.auto.trace import Trace

_ERROR = 0.07  # nats, so that the gap which still confirms an estimate is four of them
_AGREEMENT = 3.0  # standard errors of the first annealing; further off, it will not confirm
_MOST_COST, _BUDGET_PARTS = 12, 2  # times the evaluations so far, and of the budget left


def with_confirmation(trace: Trace) -> Trace:
    found, estimate, call = trace.found, trace.estimate, trace.found.call
    if not (estimate and estimate.from_proposal and unseen_modes(found, estimate)):
        return trace
    if (pilot := found.pilot).inefficiency == math.inf or call.context().skipped("batch"):
        return trace
    ((rough, error),) = pilot.run.estimates
    affordable = min(_MOST_COST * call.spent, call.left / _BUDGET_PARTS)
    if (
        abs(rough - estimate.log_z) > _AGREEMENT * error
        or pilot.inefficiency / _ERROR**2 > affordable
    ):
        return trace
    if (route := from_prior.pilot(found, None)) is None:
        return trace
    limited = replace(call, budget=call.spent + int(affordable), tolerance=_ERROR, ess=None)
    second = run_batches(limited, replace(route, draws=(0, 0)), "")
    if second.warnings:
        return trace
    return replace(
        trace, found=replace(found, second=(float(second.log_z), float(second.log_z_se)))
    )
