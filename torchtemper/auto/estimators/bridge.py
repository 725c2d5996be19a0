"""Estimate log Z by bridge sampling between the fit and Markov chains (Meng and Wong 1996).

In many dimensions a fit's tails are too thin for importance sampling, and annealing from it pays
for a trajectory at every level of every draw. Where there is one basin and chains mix well in it,
each of their moves gives a posterior draw, and a bridge needs only that the fit overlap those.
The chains are independent, so their differences give the error. At any sign that they do not mix,
it is given up for annealing.

Both densities are averaged with their reflections in the fit's centre. That keeps their integrals
and cancels the posterior's skew, the main error of a fit (Warp-III of Meng and Schilling 2002).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtemper.auto.call import SampleCall
from torchtemper.auto.chains import Chains
from torchtemper.auto.estimators.base import KEPT_ELEMENTS, MARGIN, Estimate
from torchtemper.auto.explore.findings import Findings
from torchtemper.auto.proposals.base import Proposal
from torchtemper.diagnostics import funnel
from torchtemper.diagnostics.mixing import exceeds_rate
from torchtemper.engine.context import RunContext
from torchtemper.kernels.base import Move, Tuning
from torchtemper.kernels.hamiltonian import divergences
from torchtemper.paths.particles import Particles
from torchtemper.paths.tempered import GeometricPath
from torchtemper.stats.bridge import bridge_terms, error_of, influence
from torchtemper.stats.chains import autocorrelation_time, batch_labels, normal_scores, split_r_hat
from torchtemper.stats.weights import log_mean_exp
from torchtemper.utils.budgets import parallel_width
from torchtemper.utils.precision import to_float64

_CHAINS = (64, 256)  # fewer leave the error itself uncertain by a tenth; more only add burn-in
_TUNING_MOVES = 6  # after the chains have left their starts, to settle the step size
_FIRST_MOVES = 20  # enough to tell chains that forget their past in a move or two
_GROWTH = (1.25, 3.0)  # of the chains from one check to the next; short ones understate their time
_BURN_IN = 0.2  # of each chain, and so at least four autocorrelation times
_LEAST_LENGTH = 16  # autocorrelation times in what is kept, at which R-hat is about 1.06
_LONGEST_TIME = 40  # moves; slower chains may be held by a barrier, which annealing can cross
_SLOWEST = 16  # coordinates, which stand for all in the diagnostics
_QUICK_TIME = 3.0  # moves; slower chains diffuse, which longer trajectories mend
_LEAST_OVERLAP = 0.02  # below it, the estimate rests on a few draws, and annealing costs less
_MOST_DIVERGING = 0.003  # of the trajectories; more show a region that the chains cannot enter
_BUDGET_SHARE = 0.4  # of what is left, so that annealing can still take over
_EVALUATIONS_A_PAIR = 3  # besides a trajectory: a draw from the fit, and the two reflections
_CHEAP_COST = 2  # times what was spent before, most of which bought no draw
_CHEAP_DRAWS, _CHEAP_ELEMENTS = 2**14, 2**23  # the most that are taken only for being cheap


@dataclass(frozen=True, eq=False)
class _Started:
    """Chains that have made their first moves, and the evaluations `before` they began."""

    context: RunContext
    proposal: Proposal
    chains: Chains
    before: int


@dataclass(frozen=True, eq=False)
class _Bridge:
    """The chains' `[moves, chains, dim]` draws after burn-in, and what they give.

    Attributes:
        overlap: Of the fit and the posterior, from 0 to 1.
        time: The autocorrelation time of the slowest coordinate, in moves.
    """

    z: Tensor
    log_z: Tensor
    log_z_se: Tensor
    overlap: float
    time: float
    r_hat: Tensor
    diverging: Tensor

    @property
    def ess(self) -> float:
        return self.z[..., 0].numel() / self.time


def applies(found: Findings, proposal: Proposal | None) -> bool:
    """In few dimensions annealing is cheap too, and follows tails that chains are slow to reach."""
    return proposal is not None and found.wide_basin


def pilot(found: Findings, proposal: Proposal) -> _Started | None:
    call, before = found.call, found.call.spent
    count = max(_CHAINS[0], min(_CHAINS[1] * parallel_width(call.target.device), call.size))
    if count * call.trajectory * _FIRST_MOVES > _BUDGET_SHARE * call.left:
        return None
    context = replace(proposal.context(call.bind(GeometricPath(), compiled=True)), label="fitting")

    def tuned() -> Chains:
        chains = Chains.at(context, found.cloud, count).burnt_in(context)
        return replace(chains.run(context, _TUNING_MOVES, adapt=0.5), kept=[])

    keep = partial(_with_log_ratios, context, proposal)
    chains = context.once("tuning", tuned, count).run(
        context, _FIRST_MOVES, keep, planned=_FIRST_MOVES
    )
    if (bridge := _bridge(chains.kept)) is None or _is_unsound(bridge):
        return None
    if bridge.time > _QUICK_TIME:
        steps = min(2 * chains.tuning["steps"], float(call.trajectory))
        chains = replace(chains, tuning={**chains.tuning, "steps": steps})
    return _Started(replace(context, label="estimating"), proposal, chains, before)


def run(found: Findings, started: _Started) -> Estimate | None:
    """Lengthen the chains until they have mixed and met the tolerance, or give up."""
    call, context, chains, before = found.call, started.context, started.chains, started.before
    limit, starts = before + _BUDGET_SHARE * (call.budget - before), chains.particles.z
    cost = len(starts) * (round(chains.tuning["steps"]) + _EVALUATIONS_A_PAIR)
    cheap = min(
        _CHEAP_COST * before / cost, _CHEAP_DRAWS / len(starts), _CHEAP_ELEMENTS / starts.numel()
    )
    cheap = cheap if call.preset.thrift == 1 else 0
    keep = partial(_with_log_ratios, context, started.proposal)
    while (bridge := _bridge(chains.kept)) is not None and not _is_unsound(bridge):
        made = len(chains.kept)
        most = min(made + (limit - call.spent) / cost, KEPT_ELEMENTS / starts.numel())
        if (needed := made * _shortfall(call, bridge)) > max(made, most):
            return None
        if needed <= made and min(cheap, most) < _GROWTH[0] * made:
            context.report("estimating", 1.0, {"log_z": bridge.log_z})
            return _checked(call, bridge, chains.tuning, made)
        wanted = math.ceil(max(needed, min(cheap, most), _GROWTH[0] * made))
        chains = chains.run(
            context, min(math.ceil(_GROWTH[1] * made), wanted), keep, planned=wanted
        )
    return None


def _with_log_ratios(context: RunContext, proposal: Proposal, move: Move) -> Sequence[Any]:
    """A move's draws, log target / fit at fresh draws, log fit / target at its own, divergences."""
    density, centre = proposal.density, proposal.mixture.weights @ proposal.mixture.loc

    def log_ratio(particles: Particles) -> Tensor:
        mirrored = context.path.evaluate(2 * centre - particles.z, 1.0)
        sides = [(side.log_density, density.log_prob(side.z)) for side in (particles, mirrored)]
        target, fitted = (
            to_float64(torch.stack(pair)).logsumexp(0) for pair in zip(*sides, strict=True)
        )
        return target - fitted

    here = move.particles
    drawn = context.path.evaluate(density.sample(torch.Size((len(here),))).to(here.z), 1.0)
    return here.z, log_ratio(drawn), -log_ratio(here), divergences(move)


def _bridge(moves: Sequence[Any]) -> _Bridge | None:
    z, forward, reverse, diverging = (torch.stack(part) for part in zip(*moves, strict=True))
    kept = slice(math.ceil(_BURN_IN * len(z)), None)
    z, reverse, forward = z[kept], reverse[kept], forward.flatten().nan_to_num(*[-math.inf] * 3)
    if not (forward.isfinite().any() and reverse.isfinite().all()):
        return None
    above, below = bridge_terms(forward, reverse.flatten(), "optimal")
    log_z = log_mean_exp(above) - log_mean_exp(below)
    by_chain = influence(below).view_as(reverse).sum(0)
    log_z_se = torch.hypot(error_of(influence(above)), error_of(by_chain))
    overlap = 2 * float((log_z + reverse).sigmoid().mean())

    # A slow coordinate is one whose means differ most between the chains.
    spread = (z.mean(0).var(0) / z.flatten(0, 1).var(0)).nan_to_num(math.inf)
    slowest = to_float64(z[..., spread.topk(_SLOWEST).indices])
    scores = normal_scores(torch.cat([slowest, reverse[..., None]], 2))
    time, r_hat = float(autocorrelation_time(scores).max()), split_r_hat(scores).max()
    return _Bridge(z, log_z, log_z_se, overlap, time, r_hat, diverging[kept].flatten())


def _is_unsound(bridge: _Bridge) -> bool:
    diverging = exceeds_rate(bridge.diverging, _MOST_DIVERGING)
    return diverging or not (bridge.overlap > _LEAST_OVERLAP and bridge.time < _LONGEST_TIME)


def _shortfall(call: SampleCall, bridge: _Bridge) -> float:
    """How many times as long the chains must be; at most 1 if they will do."""
    ratios = [
        _LEAST_LENGTH * bridge.time / len(bridge.z),
        float(bridge.log_z_se / call.tolerance) ** 2,
        (call.ess or 0) / bridge.ess,
    ]
    return max(ratios) * (MARGIN if max(ratios) > 1 else 1)


def _checked(call: SampleCall, bridge: _Bridge, tuning: Tuning, moves: int) -> Estimate | None:
    """The estimate, unless the chains have a funnel's neck beside them, or never moved."""
    (kept, count, _), z = bridge.z.shape, bridge.z.flatten(0, 1)
    seen = call.path.evaluate(z[:: math.ceil(len(z) / funnel.DRAWS)], 1.0, gradient=True)
    neck = funnel.find_funnel(seen, torch.arange(len(seen), device=z.device), tuning)
    if neck is not None or (bridge.z[0] == bridge.z[-1]).all(1).any():
        return None
    groups, log_z = batch_labels(kept, count, z.device).flatten(), bridge.log_z
    details = {
        "families": to_float64(groups.bincount() / len(z)).square().sum().reciprocal(),
        "r_hat": bridge.r_hat,
        "diverging": bridge.diverging,
        "chains": groups.new_full((), count),
    }
    note = f"Bridged from the fit to {count} Markov chains of {moves} steps."
    ess, log_weights = log_z.new_tensor(bridge.ess), log_z.repeat(len(z))
    return Estimate(z, log_weights, log_z, bridge.log_z_se, ess, note, groups, details=details)
