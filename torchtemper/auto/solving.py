"""The order of `sample`'s steps, and where it turns when log Z is out of reach."""

import math
from typing import Literal

import torch

from torchtemper import diagnostics
from torchtemper.auto.basins import has_one_basin
from torchtemper.auto.call import SampleCall
from torchtemper.auto.chains import run_chains
from torchtemper.auto.checking import faults_of, signs_of_missed_mass
from torchtemper.auto.ensemble import ensemble_budget, run_ensemble, suits_ensemble
from torchtemper.auto.estimating import Estimate, Route, estimate
from torchtemper.auto.exploring import Exploration, explore_target
from torchtemper.auto.routing import choose_route
from torchtemper.auto.screening import evidence_in_reach, needs_screening
from torchtemper.auto.tails import cover_tails
from torchtemper.engine.assembly import assemble
from torchtemper.result import Result
from torchtemper.stats.pareto import pareto_k
from torchtemper.stats.resampling import rejection_control
from torchtemper.utils.precision import host_float64, to_device, to_float64

Evidence = bool | Literal["auto"]

_NETWORK_ANNEALING_SHARE = 0.07  # a pilot that needs more leaves too little to meet the tolerance
_MORE_EFFORT = 4  # times the particles and starts, in a second try after a sign of missed mass
_EXPLORING_SHARE = 3  # a second try needs about this many times what its exploring costs
# Of the mean weight. A lighter draw adds nothing to an estimate, unless it lies so far out that it
# overflows a function of it, or makes up the whole of a standard deviation.
_SLIGHT_WEIGHT = 0.01
_PRECISION_DRAWS = 512  # enough to tell a median and a spread


def solve(call: SampleCall, evidence: Evidence) -> Result:
    """The result, but for the account of the call as a whole."""
    if evidence is not True and _takes_ensemble(call):
        if not evidence:
            return _from_ensemble(call)
        if needs_screening(call.target) and not evidence_in_reach(call):
            call.notes.append(f"Found in {call.spent:,} evaluations that log Z is out of reach.")
            return _out_of_reach(call, _from_ensemble(call), None)
        call.annealing_share = _NETWORK_ANNEALING_SHARE
    frugal = _try_frugally(call) if call.gradient_free and not call.as_released else None
    return _explore_and_estimate(call, evidence, 1) if frugal is None else frugal


def _try_frugally(call: SampleCall) -> Result | None:
    """The result from few evaluations, if all agree that the posterior has a single mode."""
    call.frugal = True
    found = explore_target(call, 1)
    route = choose_route(call, found) if has_one_basin(call, found) else None
    if route is not None and route.table is None:
        pooled = estimate(call, route)
        if not (pooled.has_outsize_weight or signs_of_missed_mass(call, found, route, pooled)):
            call.notes.append(
                "Found no sign of a second basin or a narrow peak, and so stopped early."
            )
            return _from_estimate(call, found, route, pooled)
    call.frugal = False
    call.notes[:] = [
        "A first try with few particles could not confirm a single mode, so it began again."
    ]
    return None


def _explore_and_estimate(call: SampleCall, evidence: Evidence, effort: int) -> Result:
    found = explore_target(call, effort)
    spent_exploring = call.spent
    route = choose_route(call, found)
    if route is None:
        result = _from_ensemble(call) if _takes_ensemble(call) else _from_chains(call, found)
        return _out_of_reach(call, result, found) if evidence else result

    route = cover_tails(call, found, route)
    pooled = estimate(call, route)
    doubts = signs_of_missed_mass(call, found, route, pooled)
    second_try = _EXPLORING_SHARE * _MORE_EFFORT * spent_exploring + call.spent
    if doubts and effort == 1 and call.left > second_try:
        call.notes.append(
            "Its independent estimates disagreed, so it began again with more exploring."
        )
        return _explore_and_estimate(call, evidence, _MORE_EFFORT)
    verdict = "a sign" if doubts else "no sign"
    call.notes.append(f"Compared its independent estimates and found {verdict} of missed mass.")
    result = _from_estimate(call, found, route, pooled)
    result.warnings[:0] = doubts
    return result


def _takes_ensemble(call: SampleCall) -> bool:
    return suits_ensemble(call) and not call.as_released


def _from_estimate(call: SampleCall, found: Exploration, route: Route, pooled: Estimate) -> Result:
    kept, log_weights = rejection_control(pooled.log_weights, _SLIGHT_WEIGHT, call.generator)
    result = assemble(
        call.target,
        "sample",
        found.symmetry.unfold(pooled.z[kept], call.generator),
        log_weights,
        log_z=pooled.log_z,
        log_z_se=pooled.log_z_se,
        ess=pooled.ess,
        groups=pooled.groups[kept] if pooled.dependent else None,
        details={"pareto_k": pareto_k(pooled.log_weights), "families": pooled.families}
        | pooled.details,
    )
    result.history = _history(call, found)
    result.warnings += faults_of(call, route, pooled)
    first = pooled.batches[0]
    some = call.path.evaluate(first.z[:_PRECISION_DRAWS], 1.0)
    log_weights = first.log_weights[:_PRECISION_DRAWS]
    result.warnings += diagnostics.lost_precision(call.path, some, log_weights)
    return result


def _from_ensemble(call: SampleCall) -> Result:
    budget = call.left if call.budget_is_given else min(call.left, ensemble_budget(call))
    start = None if call.start is None else call.target.space.from_written(call.start)
    return run_ensemble(call, budget, start)


def _from_chains(call: SampleCall, found: Exploration) -> Result:
    report = run_chains(call, found)
    result = assemble(
        call.target,
        "sample",
        found.symmetry.unfold(report.z, call.generator),
        to_float64(torch.zeros_like(report.z[:, 0])),
        ess=report.ess,
        groups=report.groups,
        details=report.details,
    )
    result.history, result.warnings = _history(call, found), report.warnings
    return result


def _out_of_reach(call: SampleCall, result: Result, found: Exploration | None) -> Result:
    """`result` with a rough log Z, if annealing gave one, and a warning that says so."""
    rough, advice = math.nan, ""
    if found is not None and found.pilot.finished:
        rough = found.pilot.run.log_z[-1]
        needed = call.budget + found.pilot.inefficiency / call.tolerance**2
        advice = f" To estimate it, raise max_evaluations to about {needed:.0e}." * (
            needed < math.inf
        )
    return without_log_z(result, call.budget, rough, advice)


def without_log_z(result: Result, budget: int, rough: float = math.nan, advice: str = "") -> Result:
    """`result` with a log Z of infinite error, and a warning that `budget` cannot reach it."""
    result.log_z, result.log_z_se = to_device(host_float64([rough, math.inf]), result.ess.device)
    result.warnings.insert(
        0,
        f"Log Z cannot be trusted: it is out of reach of {budget:,} evaluations, so its "
        "standard error is given as infinite. The samples come from Markov chains and can still "
        f"predict; evidence=False asks for no more than that.{advice}",
    )
    return result


def _history(call: SampleCall, found: Exploration) -> dict[str, torch.Tensor]:
    """The levels of the annealing from the prior."""
    run = found.pilot.run
    columns = {"beta": run.betas[1:], "log_z": run.log_z[1:], "step_length": run.lengths}
    return {
        name: to_device(host_float64(values), call.target.device)
        for name, values in columns.items()
    }
