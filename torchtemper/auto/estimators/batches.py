"""Add independent batches of weighted draws, with everything frozen, until the tolerance is met."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtemper import diagnostics
from torchtemper.annealing.step import Level, anneal_through, begin, reweight_population
from torchtemper.auto.budget import USEFUL_ERROR
from torchtemper.auto.call import SampleCall
from torchtemper.auto.estimators.base import KEPT_ELEMENTS, MARGIN, Estimate
from torchtemper.auto.explore.pilots import Pilot
from torchtemper.auto.proposals.base import outsize_draw
from torchtemper.engine.context import Row, RunContext
from torchtemper.kernels.table import TuningTable
from torchtemper.paths.population import Population
from torchtemper.paths.schedules import respace
from torchtemper.search.spikes import Spike
from torchtemper.serialization.records import record
from torchtemper.stats.weights import effective_size, log_mean_exp, normalize, sum_by_group
from torchtemper.utils.budgets import parallel_width
from torchtemper.utils.precision import to_float64

_BATCH_ELEMENTS = 2**22  # coordinates in one batch, which bounds the memory that a move takes
_STEP_LENGTH = 0.25  # the sd of a level's log weight factors, short enough for one move to follow
_LEAST_LEVELS = 6  # so that every draw is moved several times
_USUAL_DRAWS = 4096  # enough for posterior quantiles, and taken if they cost little
_THRIFTY_EVALUATIONS = 2048  # in their place, which leave enough draws to go on from again
_QUICK_WORK = 2**27  # tensor elements, about a second of one core, for draws that are not needed
_FREE_BATCHES = 2  # likewise, to bound the size of the result
_GRADIENT_FREE_COST = 0.5  # of an evaluation that takes no gradient
_ESS_MARGIN = 1.05  # on the draws foreseen for an ESS, which is measured closely
_LEAST_EFFECTIVE = 200  # draws, below which the standard error is itself too uncertain
_LEAST_DRAWS = 512  # in all, so that Pareto k has a tail to fit
_BATCH_RANGE = (32, 1024)  # the fewest draws that can anneal; the most in any number of dimensions
_LEAST_EXTENSION = 256  # draws, so that a near miss does not end in many tiny batches
_DISAGREEMENT = 5.0  # standard errors, as one run may compare dozens of batches
_ROUNDING = 1e-3  # nats, which float32 may lose where the standard error is zero


@record("batch")
@dataclass(frozen=True, eq=False)
class Replicate:
    """One independent run of a route. The mean of its weights estimates Z."""

    z: Tensor
    log_weights: Tensor
    ancestors: Tensor
    log_z_se: Tensor
    moved: list[float]
    resampled: bool


@dataclass(frozen=True, eq=False)
class Route:
    """A frozen way to get weighted draws: by annealing or, with no `table`, by weighting alone.

    Attributes:
        cost: Evaluations for each draw.
        variance: n times the variance of log Z, as far as the pilots can tell.
        draws: The least to take, and the most to take for being cheap, whatever the tolerance.
        earlier: Batches that are already made, by any route.
    """

    context: RunContext
    betas: list[float]
    table: TuningTable | None
    cost: float
    variance: float
    draws: tuple[int, int] = (0, _USUAL_DRAWS)
    light_tails: bool = False
    earlier: Sequence[Replicate] = ()

    @classmethod
    def along(cls, pilot: Pilot) -> "Route":
        assert pilot.context is not None
        run, size = pilot.run, len(pilot.run.population)
        levels = max(_LEAST_LEVELS, math.ceil(sum(run.lengths) / _STEP_LENGTH))
        finer, betas = levels / len(run.betas), respace(run.betas, run.lengths, levels)
        variance = size * float(run.population.log_z_se) ** 2 / finer
        return cls(pilot.context, betas, run.table, pilot.cost / size * finer, variance)

    def fits(self, call: SampleCall) -> bool:
        """Whether the budget left would bring it to a useful error."""
        return self.cost * max(_BATCH_RANGE[0], self.variance / USEFUL_ERROR**2) <= call.left


def run_batches(
    call: SampleCall,
    route: Route,
    note: str,
    spike_at: Callable[[Tensor], Spike | None] | None = None,
) -> Estimate:
    """Until the tolerance and any ESS are met, or the budget or the memory ends.

    Or until `spike_at` finds one under a draw of outsize weight, which more draws would not mend.
    """
    dim, width, batches = call.target.dim, parallel_width(call.target.device), [*route.earlier]
    batch, (smallest, largest) = _BATCH_ELEMENTS * width / dim, _BATCH_RANGE
    # Draws that cost less than was already spent in finding the route are as good as free.
    (least, most), price = route.draws, _GRADIENT_FREE_COST if route.table is None else route.cost
    quick = _QUICK_WORK * width / call.path.work if route.table is None else math.inf
    free = min(call.spent / price, most, max(quick, _USUAL_DRAWS), _FREE_BATCHES * batch)
    free = free if call.preset.thrift == 1 else min(free, _THRIFTY_EVALUATIONS / route.cost)
    needed = route.variance * max(MARGIN / call.tolerance**2, _LEAST_EFFECTIVE)
    wanted = max(needed, 0 if route.earlier else free, least, _LEAST_DRAWS)
    while True:
        if made := sum(len(each.z) for each in batches):
            pooled = _pooled(batches, note)
            if (heaviest := outsize_draw(pooled.z, pooled.log_weights)) is not None:
                if call.preset.assumes_one_mode:
                    break
                if spike_at and (heaviest == batches[-1].z).all(1).any():
                    pooled = replace(pooled, spike=spike_at(heaviest))
                if pooled.spike:
                    break
            shortfalls = [
                (float(pooled.log_z_se / call.tolerance) ** 2, MARGIN),
                ((call.ess or 0) / float(pooled.ess), _ESS_MARGIN),
            ]
            for ratio, margin in shortfalls:
                if ratio > 1:
                    wanted = max(wanted, made + _LEAST_EXTENSION, margin * made * ratio)
        left = min(wanted - made, call.left / route.cost, KEPT_ELEMENTS / dim - made)
        n = max(smallest, math.floor(min(left, max(largest, batch))))
        if made and left < smallest:
            break
        planned = made + max(n, left)
        run = partial(_replicate, route, n, made / planned, n / planned)
        batches.append(route.context.once("batch", run, [n, route.betas]))

    faults = _disagreement(batches, pooled)
    if pooled.groups is not None:
        faults += diagnostics.collapsed_ancestry(pooled.details["families"], made)
    if route.table and (own := batches[len(route.earlier) :]):
        faults += diagnostics.stuck_kernel(own[0].moved, route.betas[1:])
    tuning = route.table.at(1.0) if route.table else None
    return replace(pooled, warnings=faults, funnel_check=(route.context, tuning))


def _pooled(batches: list[Replicate], note: str) -> Estimate:
    log_weights, sizes = torch.cat([b.log_weights for b in batches]), [len(b.z) for b in batches]
    weights = normalize(log_weights)
    shares = torch.stack([part.sum() for part in weights.split(sizes)])
    groups = torch.cat([b.ancestors + sum(sizes[:i]) for i, b in enumerate(batches)])
    return Estimate(
        torch.cat([batch.z for batch in batches]),
        log_weights,
        log_mean_exp(log_weights),
        (shares * torch.stack([batch.log_z_se for batch in batches])).norm(),
        effective_size(log_weights),
        note,
        groups if any(batch.resampled for batch in batches) else None,
        details={"families": sum_by_group(weights, groups).square().sum().reciprocal()},
    )


def _replicate(route: Route, n: int, done: float, part: float) -> Replicate:
    context, table, betas = route.context, route.table, route.betas

    def first() -> tuple[Population, list[float], bool]:
        if table is not None:
            return begin(context, n), [], False
        population = Population.of(*context.path.start(context.path.draw(n)))
        return reweight_population(context.path, population, 1.0)[0], [], False

    def summarize(state: Sequence[Any], level: Level, number: int) -> tuple[list[float], bool]:
        row: Row = {"beta": betas[number], "ess": level.ess, "acceptance": level.acceptance}
        context.report("estimating", done + part * number / len(betas), row)
        return [*state[1], float(level.moved)], state[2] or level.resampled

    population, moved, resampled = (
        context.once("annealing", first)
        if table is None
        else anneal_through(context, "annealing", betas, table, first, summarize)
    )
    context.report("estimating", done + part, {"beta": 1.0, "log_z": population.log_z})
    z, error = population.particles.z, to_float64(population.log_z_se)
    return Replicate(z, population.log_weights, population.ancestors, error, moved, resampled)


def _disagreement(batches: list[Replicate], pooled: Estimate) -> list[str]:
    for batch in batches:
        own, error = log_mean_exp(batch.log_weights), torch.hypot(batch.log_z_se, pooled.log_z_se)
        if abs(own - pooled.log_z) > _ROUNDING + _DISAGREEMENT * error:
            return [
                f"Independent runs disagree: one gave log Z = {own:.2f} ± {batch.log_z_se:.2f} and "
                f"all together {pooled.log_z:.2f}. The standard error is too small."
            ]
    return []
