"""`sample` from an earlier result: one cheap attempt, and a full run at any doubt of it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtemper.auto import results
from torchtemper.auto.budget import FEW_DIMENSIONS, RESTART
from torchtemper.auto.call import SampleCall
from torchtemper.auto.checks import doubts_of
from torchtemper.auto.estimators import importance
from torchtemper.auto.estimators.langevin import run_ensemble, suits_ensemble
from torchtemper.auto.explore.exploring import FURTHER_SEARCHES
from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.explore.hidden_modes import laplace_allowance, lbfgs_steps
from torchtemper.auto.explore.pilots import standing_in
from torchtemper.auto.feasibility import is_linear
from torchtemper.auto.loop import ESTIMATORS, PROPOSALS, Evidence, make_attempt, solve
from torchtemper.auto.proposals.base import GOOD_EFFICIENCY, Density, Preconditioned
from torchtemper.auto.proposals.mixtures import defensive, refitted
from torchtemper.auto.proposals.trials import Trials
from torchtemper.auto.trace import Attempt
from torchtemper.engine.context import RunContext
from torchtemper.engine.start import MOVED_FAR, Earlier, full_run_note
from torchtemper.families.mixture import Mixture
from torchtemper.nn.module import ModulePosterior
from torchtemper.paths.fitted import PRIOR_SHARE, FittedPath, with_compiled_target
from torchtemper.priors.centring import RecentredSpace, non_centred
from torchtemper.result import Result
from torchtemper.search.optima import MOST_STARTS
from torchtemper.search.restart import (
    FITTED_DRAWS,
    NEW_MODE,
    WATCHED_DRAWS,
    covers,
    obstacle,
    restart,
)
from torchtemper.search.symmetry import FoldedPath, Symmetry, hidden_layers
from torchtemper.utils.precision import to_like

_HINTS = 16  # earlier draws that a full run also explores from, lest it lose a narrow mode
_UNMOVED = 0.85  # an efficiency that the fit's heavy tails and its share of the prior explain
_CENTRING_ROUNDS, _CENTRING_DRAWS = 3, 256  # a round for each level of a usual hierarchy


def solve_from(call: SampleCall, evidence: Evidence, earlier: Earlier) -> Result:
    if suits_ensemble(call) and (not evidence or (evidence == "auto" and _gave_up(earlier))):
        return results.unexplored(call, 0, run_ensemble(call, earlier), evidence)
    hints = [earlier.draws(_HINTS)]
    if call.smooth or call.gradient_free or call.target.space.discrete:
        outcome = obstacle(earlier) or _attempt(call, earlier, hints)
    else:
        outcome = "the gradient is zero, and cannot lead to new modes"
    if isinstance(outcome, Result):
        return outcome
    # An ensemble would put its chains on them, and there is no gradient to climb from them by.
    if call.smooth and not suits_ensemble(call) and len(points := torch.cat(hints)):
        call = call.starting_also_at(points)
    result = solve(call, evidence)
    result.notes.insert(0, full_run_note(outcome))
    return result


def _gave_up(earlier: Earlier) -> bool:
    """The earlier run found a network's log Z out of reach."""
    error, target = earlier.result.log_z_se, earlier.target
    assert isinstance(target, ModulePosterior)
    return error is not None and bool(error.isinf()) and not is_linear(target)


def _attempt(call: SampleCall, earlier: Earlier, hints: list[Tensor]) -> Result | str:
    """The result, or why there is none. The modes that it finds are added to `hints`."""
    preset = replace(RESTART, assumes_one_mode=call.gradient_free)
    draws, written = earlier.draws(FITTED_DRAWS), call.target.space
    call = _recentred(replace(call, preset=preset), draws)
    space, starts = call.target.space, min(call.size, MOST_STARTS) * call.smooth

    def along(fit: Mixture, symmetry: Symmetry) -> RunContext:
        path = FittedPath(fit, prior_share=PRIOR_SHARE)
        path = FoldedPath(fit, symmetry, PRIOR_SHARE) if symmetry.layers else path
        kernel = Preconditioned(fit, call.trajectory) if call.smooth else None
        return call.context(with_compiled_target(call.bind(path), call.path), kernel)

    wide = space.dim > FEW_DIMENSIONS and not hidden_layers(call.target)
    made = restart(
        call.context(),
        space.from_written(draws),
        space.from_written(earlier.unweighted(WATCHED_DRAWS)),
        along,
        size=call.size,
        starts=starts,
        steps=lbfgs_steps(call, max(1, starts)),
        allowance=laplace_allowance(call),
        preconditioned=wide or space is not written,
    )
    if made is None:
        call.in_space(written)
        return MOVED_FAR
    pilot = standing_in(call, made.run, made.run.population.particles.z)
    found = Findings(
        **vars(made.search),
        call=call,
        pilot=pilot,
        cloud=pilot.run.population.particles.z,
        starts=starts,
        searched=starts or call.size,
        recentred=tuple(space.centrings) if isinstance(space, RecentredSpace) else (),
        origin="a fit to the earlier result",
    )
    for search in FURTHER_SEARCHES:
        if (found := search(found)).call.target.space is space:
            beside_fit = found  # a later search may change the coordinates
    now = found.call.target.space
    hints += [now.to_written(to_like(mode.loc[None], now.like)) for mode in found.modes]
    outcome: Result | str = "it found signs of a second basin" if found.valley else NEW_MODE
    if not found.valley and covers(call.context(), made, beside_fit):
        outcome = _estimated(found, made.fit if now is space else None)
    found.call.in_space(written)  # for the examples of NaN that a full run would report
    return outcome


def _estimated(found: Findings, fit: Mixture | None) -> Result | str:
    call, (first, *others) = found.call, PROPOSALS
    proposals = [first if fit is None else _EarlierFirst(fit), *others]
    attempt = Attempt(call.preset, proposals, [importance] if call.gradient_free else ESTIMATORS)
    trace = make_attempt(call, attempt, found)
    if trace.estimate is None or (call.gradient_free and trace.peak is not None):
        return "no fit from it was good enough"
    result = results.estimated([trace], doubts_of(trace))
    affordable = call.left > call.spent
    return "going on led to a warning" if result.warnings and affordable else result


@dataclass(frozen=True, eq=False)
class _EarlierFirst:
    """The fit to the earlier draws, that fit moved on, and the usual one if it may be better."""

    fit: Mixture

    def propose(self, found: Findings, trials: Trials) -> Iterator[Density]:
        yield self.fit
        if not (best := trials.best).too_uneven_to_refit and best.efficiency < _UNMOVED:
            yield defensive(refitted(self.fit, best.z, best.log_weights), self.fit)
        if trials.best.efficiency <= GOOD_EFFICIENCY or found.hidden:
            yield from PROPOSALS[0].propose(found, trials)


def _recentred(call: SampleCall, draws: Tensor) -> SampleCall:
    """The call in the coordinates that suit a hierarchy's earlier `draws`."""
    target, written = call.target, call.target.space
    plain = call.smooth and target.includes_prior and not hidden_layers(target)
    if not (centrings := non_centred(written) if plain else {}):
        return call
    for _ in range(_CENTRING_ROUNDS):
        call = call.in_space(space := RecentredSpace(written, centrings))
        seen = call.path.evaluate(space.from_written(draws[:_CENTRING_DRAWS]), 1.0, gradient=True)
        assert seen.gradient is not None
        centrings = space.fit_centrings(seen.z, seen.gradient.nan_to_num(0.0, 0.0, 0.0))
    return call.in_space(RecentredSpace(written, centrings))
