"""Estimate log Z by bridge sampling between the fit and Markov chains (Meng and Wong 1996).

In many dimensions a fit's tails are too thin for importance sampling, and annealing from it pays
for a trajectory at every level of every draw. Where there is one basin and chains mix well in it,
each of their moves gives a posterior draw, and a bridge needs only that the fit overlap those.
The chains are independent, so their differences give the error. At any sign that they do not mix,
this route is given up for annealing.

Both densities are averaged with their reflections in the fit's centre. That keeps their integrals
and cancels the posterior's skew, the main error of a fit (Warp-III of Meng and Schilling 2002).
"""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from torchtemper.annealing.pilot import mix
from torchtemper.auto.call import FEW_DIMENSIONS, SampleCall
from torchtemper.auto.estimating import KEPT_ELEMENTS, MARGIN, Estimate
from torchtemper.auto.exploring import Exploration
from torchtemper.auto.fitting import Preconditioned, Reference, has_single_basin
from torchtemper.diagnostics import funnel
from torchtemper.diagnostics.chains import ChainReport
from torchtemper.diagnostics.mixing import exceeds_rate
from torchtemper.engine.context import Row, RunContext
from torchtemper.kernels.base import Tuning
from torchtemper.kernels.hamiltonian import divergences
from torchtemper.paths.particles import Particles
from torchtemper.paths.tempered import GeometricPath
from torchtemper.serialization.records import record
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


@record("bridge chains")
@dataclass(frozen=True, eq=False)
class _Chains:
    """The chains now, and an entry for each move so far.

    Attributes:
        forward: log target / fit at fresh draws from the fit.
        reverse: log fit / target at the chains' draws.
    """

    particles: Particles
    z: list[Tensor]
    forward: list[Tensor]
    reverse: list[Tensor]
    diverging: list[Tensor]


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


def suits_bridge(call: SampleCall, found: Exploration) -> bool:
    """In few dimensions annealing is cheap too, and follows tails that chains are slow to reach."""
    many = call.target.dim > FEW_DIMENSIONS
    return many and has_single_basin(call, found) and not found.symmetry.layers


def estimate_by_bridge(call: SampleCall, found: Exploration, fit: Reference) -> Estimate | None:
    """Lengthen the chains until they have mixed and met the tolerance, or give up."""
    path = call.bind(GeometricPath(), compiled=True)
    context = call.staged(call.context(path, Preconditioned(fit.fit, call.trajectory)), "fitting")
    spent, limit = call.spent, call.spent + _BUDGET_SHARE * call.left
    count = max(_CHAINS[0], min(_CHAINS[1] * parallel_width(call.target.device), call.size))
    if call.spent + count * call.trajectory * _FIRST_MOVES > limit:
        return None
    starts = found.cloud[-1 - torch.arange(count, device=found.cloud.device) % len(found.cloud)]
    particles, tuning = context.once("tuning", partial(_tuned, context, starts), count)
    chains, moves = _Chains(particles, [], [], [], []), _FIRST_MOVES
    wanted = float(moves)
    while True:
        chains = _lengthened(context, fit, tuning, chains, moves, wanted)
        if (bridge := _bridge(chains)) is None or _is_unsound(bridge):
            return None
        if moves == _FIRST_MOVES and bridge.time > _QUICK_TIME:
            tuning = {**tuning, "steps": min(2 * tuning["steps"], float(call.trajectory))}
        made, cost = moves, count * (round(tuning["steps"]) + _EVALUATIONS_A_PAIR)
        most = min(made + (limit - call.spent) / cost, KEPT_ELEMENTS / bridge.z[0].numel())
        if (needed := made * _shortfall(call, bridge)) > max(made, most):
            return None
        cheap = min(
            _CHEAP_COST * spent / cost, _CHEAP_DRAWS / count, _CHEAP_ELEMENTS / starts.numel(), most
        )
        if needed <= made and cheap < _GROWTH[0] * made:
            call.staged(context, "estimating").report("estimating", 1.0, {"log_z": bridge.log_z})
            return _checked(call, bridge, tuning)
        wanted, context = max(needed, cheap, _GROWTH[0] * made), call.staged(context, "estimating")
        moves = math.ceil(min(_GROWTH[1] * made, wanted))


def _tuned(context: RunContext, starts: Tensor) -> tuple[Particles, Tuning]:
    path, kernel = context.path, context.kernel
    particles = path.evaluate(starts, 1.0, gradient=True)
    weights = torch.full_like(particles.beta, 1 / len(starts))
    particles, tuning, _ = mix(context, particles, kernel.initial_tuning(starts))
    for _ in range(_TUNING_MOVES):
        move = context.move(particles, tuning)
        particles, tuning = move.particles, kernel.adapt(tuning, move, weights, 0.5)
    return particles, tuning


def _lengthened(
    context: RunContext, fit: Reference, tuning: Tuning, chains: _Chains, moves: int, wanted: float
) -> _Chains:
    """The chains after `moves` in all, of the `wanted` that the progress bar counts towards."""
    density, centre = fit.density, fit.fit.weights @ fit.fit.loc

    def log_ratio(particles: Particles) -> Tensor:
        mirrored = context.path.evaluate(2 * centre - particles.z, 1.0)
        sides = [(side.log_density, density.log_prob(side.z)) for side in (particles, mirrored)]
        target, fitted = (
            to_float64(torch.stack(pair)).logsumexp(0) for pair in zip(*sides, strict=True)
        )
        return target - fitted

    def step(new: _Chains, done: int) -> _Chains | None:
        if len(chains.z) + done == moves:
            return None
        move = context.move(new.particles, tuning)
        here, diverging = move.particles, divergences(move)
        assert diverging is not None
        drawn = density.sample(torch.Size((len(here),))).to(here.z)
        forward = log_ratio(context.path.evaluate(drawn, 1.0))
        row: Row = {"beta": 1.0, "acceptance": move.acceptance.mean()}
        context.report("estimating", (len(chains.z) + done + 1) / wanted, row)
        return _joined(new, _Chains(here, [here.z], [forward], [-log_ratio(here)], [diverging]))

    first = _Chains(chains.particles, [], [], [], [])
    return _joined(chains, context.loop("chains", lambda: first, step, moves))


def _joined(old: _Chains, new: _Chains) -> _Chains:
    return _Chains(
        new.particles,
        old.z + new.z,
        old.forward + new.forward,
        old.reverse + new.reverse,
        old.diverging + new.diverging,
    )


def _bridge(chains: _Chains) -> _Bridge | None:
    kept = slice(math.ceil(_BURN_IN * len(chains.z)), None)
    z, reverse = torch.stack(chains.z[kept]), torch.stack(chains.reverse[kept])
    forward = torch.cat(chains.forward).nan_to_num(-math.inf, -math.inf, -math.inf)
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
    return _Bridge(z, log_z, log_z_se, overlap, time, r_hat, torch.cat(chains.diverging[kept]))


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


def _checked(call: SampleCall, bridge: _Bridge, tuning: Tuning) -> Estimate | None:
    """The estimate, unless the chains have a funnel's neck beside them, or never moved."""
    (moves, count, _), z = bridge.z.shape, bridge.z.flatten(0, 1)
    seen = call.path.evaluate(z[:: math.ceil(len(z) / funnel.DRAWS)], 1.0, gradient=True)
    neck = funnel.find_funnel(seen, torch.arange(len(seen), device=z.device), tuning)
    if neck is not None or (bridge.z[0] == bridge.z[-1]).all(1).any():
        return None
    call.notes.append(f"Bridged from it to {count} Markov chains of {moves} steps.")
    groups, ess = (
        batch_labels(moves, count, z.device).flatten(),
        bridge.log_z.new_tensor(bridge.ess),
    )
    details = {"r_hat": bridge.r_hat, "diverging": bridge.diverging}
    report = ChainReport(z, groups, ess, {**details, "chains": groups.new_full((), count)}, [])
    return Estimate.of_chains(report, bridge.log_z, bridge.log_z_se)
