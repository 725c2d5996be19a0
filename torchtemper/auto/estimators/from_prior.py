"""Sequential Monte Carlo from the prior, on fixed levels. It needs no fit."""

from dataclasses import replace

from torchtemper.auto.estimators.base import Estimate
from torchtemper.auto.estimators.batches import Route, run_batches
from torchtemper.auto.explore.findings import PRIOR, Findings
from torchtemper.auto.explore.pilots import pilot_from_prior
from torchtemper.auto.proposals.base import Proposal


def applies(found: Findings, proposal: Proposal | None) -> bool:
    return found.pilot.finished and found.origin == PRIOR


def pilot(found: Findings, proposal: Proposal | None) -> Route | None:
    """None too if annealing from the proposal reached mass that this cannot."""
    call = found.call
    own = found.pilot if found.pilot.context else pilot_from_prior(call, call.size)
    if not own.finished or (proposal and own.falls_short_of(proposal.pilot)):
        return None
    return route if (route := Route.along(own)).fits(call) else None


def run(found: Findings, route: Route) -> Estimate:
    note = f"Annealed fresh draws from the prior in {len(route.betas) - 1} fixed levels."
    return replace(run_batches(found.call, route, note), from_proposal=False)
