"""Turn what `sample` did into a `Result`."""

import math
from collections.abc import Sequence

from torchtemper import diagnostics
from torchtemper.auto.call import SampleCall
from torchtemper.auto.checks import faults_of
from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.trace import Trace, notes_on
from torchtemper.engine.assembly import assemble
from torchtemper.result import Result
from torchtemper.stats.pareto import pareto_k
from torchtemper.stats.resampling import rejection_control
from torchtemper.utils.precision import host_float64, to_device

# Of the mean weight. A lighter draw adds nothing to an estimate, unless it lies so far out that it
# overflows a function of it, or makes up the whole of a standard deviation.
_SLIGHT_WEIGHT = 0.01


def estimated(traces: Sequence[Trace], doubts: list[str]) -> Result:
    """From the estimate of the last attempt."""
    found, estimate = traces[-1].found, traces[-1].estimate
    assert estimate is not None
    generator = found.call.generator
    kept, log_weights = rejection_control(estimate.log_weights, _SLIGHT_WEIGHT, generator)
    result = assemble(
        found.call.target,
        "sample",
        found.symmetry.unfold(estimate.z[kept], generator),
        log_weights,
        log_z=estimate.log_z,
        log_z_se=(estimate.log_z_se**2 + found.unverified**2).sqrt(),
        ess=estimate.ess,
        groups=None if estimate.groups is None else estimate.groups[kept],
        details={"pareto_k": pareto_k(estimate.log_weights), "families": estimate.ess}
        | estimate.details,
    )
    result.warnings = doubts + result.warnings + faults_of(traces[-1])
    result.notes[:0] = notes_on(traces, bool(doubts))
    return _finished(found.call, result, found)


def out_of_reach(traces: Sequence[Trace], draws: Result, wanted: bool | str) -> Result:
    """From `draws` of Markov chains, with a rough log Z if one is `wanted` and there is one."""
    found, rough, advice = traces[-1].found, math.nan, ""
    if found.pilot.finished:
        rough = found.pilot.run.log_z[-1]
        if (needed := found.pilot.inefficiency / found.call.tolerance**2) < math.inf:
            needed += found.call.budget
            advice = f" To estimate it, raise max_evaluations to about {needed:.0e}."
    draws.notes[:0] = notes_on(traces)
    draws.warnings += traces[-1].doubts_of_look
    result = without_log_z(draws, found.call.budget, rough, advice) if wanted else draws
    return _finished(found.call, result, found)


def unexplored(call: SampleCall, spent: int, draws: Result, wanted: bool | str) -> Result:
    """From `draws` of Markov chains, after `spent` evaluations on whether log Z is in reach."""
    if wanted and spent:
        draws.notes.insert(0, f"Found in {spent:,} evaluations that log Z is out of reach.")
    return _finished(call, without_log_z(draws, call.budget) if wanted else draws)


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


def _finished(call: SampleCall, result: Result, found: Findings | None = None) -> Result:
    """With the count, the model's own faults, and as its history the annealing from the prior."""
    call.path.stats.refuse_infinity(call.target.role, call.target.space)
    if found and not result.history:
        run, device = found.pilot.run, call.target.device
        columns = {"beta": run.betas[1:], "log_z": run.log_z[1:], "step_length": run.lengths}
        result.history = {k: to_device(host_float64(v), device) for k, v in columns.items()}
    result.evaluations = call.spent
    result.warnings += diagnostics.model_faults(call.path, result)
    return result
