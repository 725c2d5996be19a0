"""Look past β = 1 from a finished estimate, and estimate again with any spike that it lacks."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.explore.hidden_modes import with_added
from torchtemper.auto.trace import Trace
from torchtemper.families.mixture import scales_of
from torchtemper.search.modes import Mode
from torchtemper.search.past_posterior import POSTERIOR_DRAWS, SHARE, Look, look_past_posterior
from torchtemper.stats.resampling import systematic
from torchtemper.utils.precision import to_float64

_STAGE = "look past the posterior"
_MOST_SPIKES = 3  # that are added in turn; one more is left as a doubt
_RESERVE_PARTS = 2  # of the budget left, for weighing a spike
_ERRORS, _SLACK = 4.0, 0.02  # by which the new log Z may fall short of the old with the spike added


def with_spikes(trace: Trace, estimate: Callable[[Findings], Trace]) -> Trace:
    """`trace` with its look or, if that found mass, the trace of an `estimate` that has it."""
    for left in reversed(range(_MOST_SPIKES + 1)):
        if (old := trace.estimate) is None:
            break
        look = Look(spike=old.spike) if old.spike else _look(trace)
        trace = replace(trace, look=look)
        if look.spike is None or not left:
            break
        mode = look.spike.mode
        # A known mode whose top is on the spike was the spike itself, wrongly measured.
        others = [known for known in trace.found.modes if not mode.holds(known.loc[None])]
        found = with_added(replace(trace.found, modes=others), [mode], "Looking past beta = 1")
        trace = replace(estimate(found), exploring_cost=trace.exploring_cost)
        log_mass = mode.log_mass + found.symmetry.log_size
        rest = float(old.log_z - _ERRORS * old.log_z_se) if look.elsewhere else -math.inf
        least = np.logaddexp(rest, log_mass - _ERRORS * look.spike.error) - _SLACK
        if not (new := trace.estimate) or new.log_z + _ERRORS * new.log_z_se < least:
            return replace(trace, look=look)
    return trace


def _look(trace: Trace) -> Look:
    found, estimate, call = trace.found, trace.estimate, trace.found.call
    context = call.context(stage="checking")
    if estimate is None or call.target.space.discrete or context.skipped(_STAGE):
        return Look()
    allowance, at_tops = min(int(SHARE * call.spent), call.left), call.smooth and bool(found.modes)

    def look() -> Look:
        picks = systematic(estimate.log_weights.softmax(0), POSTERIOR_DRAWS, context.generator)
        return look_past_posterior(
            context,
            found.symmetry.fold(estimate.z[picks]),
            float(estimate.log_z) - found.symmetry.log_size,
            found.modes if call.smooth else _parts_of_fit(trace),
            allowance,
            smooth=call.smooth,
            at_tops=at_tops,
            reserve=call.left // _RESERVE_PARTS,
        )

    return context.once(_STAGE, look, allowance)


def _parts_of_fit(trace: Trace) -> list[Mode]:
    """Without an optimiser, they stand for the modes."""
    found = trace.found
    if trace.proposal is None or found.call.preset.assumes_one_mode and not found.modes:
        return []
    fit = trace.proposal.mixture
    scales, log_weights = scales_of(fit).map(to_float64), fit.log_weights.tolist()
    return [Mode(loc, scales[k], log_weights[k], 0) for k, loc in enumerate(to_float64(fit.loc))]
