"""Pilot runs that tune the kernel and the schedule, and are then thrown away.

Tuning on the very particles that estimate Z would bias it, so a run only reads a frozen `Plan`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchtemper.annealing.step import (
    Level,
    anneal_through,
    begin,
    no_support_error,
    reweight_population,
    share_moved,
    step_length,
)
from torchtemper.engine.context import RunContext
from torchtemper.kernels.base import Tuning
from torchtemper.kernels.table import TuningTable
from torchtemper.paths.particles import Particles, concatenate
from torchtemper.paths.population import Population
from torchtemper.paths.schedules import AdaptiveSchedule, TunedSchedule, respace
from torchtemper.serialization.records import record
from torchtemper.stats.circular import in_one_piece, wrapped
from torchtemper.stats.resampling import systematic
from torchtemper.stats.spread import standardize
from torchtemper.stats.weights import log_mean_exp, normalize
from torchtemper.utils.precision import to_float64

_EXPLORATION = AdaptiveSchedule(ess=0.7)
_MOST_MOVES = 30
_MIXED = 1.65  # independent draws are at a distance of 2
_MOST_REDRAWS = 256
_MOST_ROUNDS = 5


@record("plan")
@dataclass(frozen=True, eq=False)
class Plan:
    """Frozen settings for a run.

    Attributes:
        betas: The levels, from 0.
        table: The kernel's tuning along the path.
        estimates: `[log Z, its standard error]` from each pilot round that reached β = 1.
    """

    betas: list[float]
    table: TuningTable
    estimates: list[list[float]]


@record("survey")
@dataclass(frozen=True, eq=False)
class PilotRun:
    """What one pilot round saw: the length of each step, and log Z at each of `betas`.

    `clouds` holds the equally weighted particles at each of `betas`, if they were asked for.
    """

    betas: list[float]
    lengths: list[float]
    log_z: list[float]
    table: TuningTable
    population: Population
    clouds: list[Particles] = field(default_factory=list)

    @cached_property
    def estimates(self) -> list[list[float]]:
        return [[self.log_z[-1], float(self.population.log_z_se)]] if self.betas[-1] == 1 else []

    def completed(self) -> "PilotRun":
        """With a last step to β = 1 if the pilot ran out of levels. The run will show the gap."""
        if self.betas[-1] == 1:
            return self
        return replace(self, betas=[*self.betas, 1.0], lengths=[*self.lengths, 1.0])


def pilot_size(n: int) -> int:
    """The number of particles in the pilot of a run of `n`."""
    return 256 if n < 2048 else 512


def make_plan(
    context: RunContext,
    schedule: AdaptiveSchedule | TunedSchedule | list[float],
    n: int,
    pilot: PilotRun | None = None,
) -> Plan:
    """The levels and tuning for a run of `n`, from as many pilot rounds as `schedule` needs.

    A `pilot` that is already made serves as the first round.
    """
    if isinstance(schedule, list) and not context.kernel.adapts:
        tuning = context.kernel.initial_tuning(context.path.target.space.like)
        return Plan(schedule, TuningTable([0.0], [tuning], [1]), [])
    size = pilot_size(n)
    pilot = pilot or explore(
        context, size, schedule if isinstance(schedule, AdaptiveSchedule) else _EXPLORATION
    )
    if isinstance(schedule, TunedSchedule):
        return _tune_schedule(context, pilot, schedule, size)
    return Plan(
        schedule if isinstance(schedule, list) else pilot.betas, pilot.table, pilot.estimates
    )


def explore(
    context: RunContext,
    size: int,
    schedule: AdaptiveSchedule = _EXPLORATION,
    keep_clouds: bool = False,
    stop: Callable[[Population], bool] = lambda population: False,
    most_moves: int = _MOST_MOVES,
) -> PilotRun:
    """An adaptive SMC run in which the kernel tunes itself at every level; `stop` can end it."""
    path, kernel = context.path, context.kernel

    def mixed(pilot: PilotRun, population: Population, tuning: Tuning, *length: Tensor) -> PilotRun:
        """The pilot, whose last level is the `population`'s, with the kernel tuned there."""
        tuning = kernel.calibrate(path, tuning, population.particles, population.weights)
        population = population.resampled(context.generator)
        particles, tuning, count = mix(context, population.particles, tuning, most_moves)
        figures = [to_float64(path.stats.faults[1]), population.log_weights[0], *length]
        betas, table = pilot.betas, pilot.table
        infinite, log_z, *lengths = torch.stack(figures).tolist()  # each equal weight is now Z
        if infinite:
            path.stats.refuse_infinity(path.target.role, path.target.space)
        context.report("pilot 1", betas[-1], {"beta": betas[-1], "log_z": log_z})
        return replace(
            pilot,
            lengths=pilot.lengths + lengths,
            log_z=[*pilot.log_z, log_z],
            table=TuningTable(betas, [*table.tunings, tuning], [*table.moves, count]),
            population=population.moved_to(particles),
            clouds=pilot.clouds + [particles] * keep_clouds,
        )

    def first() -> PilotRun:
        population = survivors(context, size)
        blank = PilotRun([0.0], [], [], TuningTable([], [], []), population)
        return mixed(blank, population, kernel.initial_tuning(path.target.space.like))

    def step(pilot: PilotRun, done: int) -> PilotRun | None:
        population, beta = pilot.population, pilot.betas[-1]
        if beta == 1 or done == schedule.max_levels or (done and stop(population)):
            return None
        beta = schedule.next_beta(path, population.particles, population.log_weights, beta)
        population, increments, _ = reweight_population(path, population, beta)
        length, tuning = step_length(pilot.population, increments), pilot.table.tunings[-1]
        return mixed(replace(pilot, betas=[*pilot.betas, beta]), population, tuning, length)

    return context.loop("survey", first, step, [size, schedule.ess, keep_clouds])


def mix(
    context: RunContext, particles: Particles, tuning: Tuning, most_moves: int = _MOST_MOVES
) -> tuple[Particles, Tuning, int]:
    """Move and adapt until the particles stop getting further from where they began.

    Returns the particles, the tuning, and the number of steps that did any good.
    """
    start, weights = particles, torch.full_like(particles.beta, 1 / len(particles))
    space = context.path.target.space
    angles = space.angles
    spread = (
        standardize(in_one_piece(start.z, weights, angles), weights)[1]
        if space.continuous
        else start.z.std(0, correction=0)
    )
    # A relabelling goes far and changes nothing, so discrete moves must change the likelihood too.
    heights = start.terms[:, -1:]
    height = (
        standardize(heights, weights.to(heights))[1] if space.discrete else heights.new_zeros(1)
    )
    distance, useful = 0.0, 0
    for _ in range(most_moves):
        move = context.move(particles, tuning)
        tuning = context.kernel.adapt(tuning, move, weights, 1.0)
        particles = move.particles
        gone = _distance(wrapped(particles.z - start.z, angles), spread)
        if space.discrete and height > 0:
            gone = gone.minimum(_distance(particles.terms[:, -1:] - heights, height))
        figures = torch.stack([share_moved(context.path, start, particles, weights), gone]).tolist()
        if figures[0] < 0.2 and context.kernel.adapts:
            continue  # the step size is still far too large
        useful, previous, distance = useful + 1, distance, figures[1]
        if distance <= 1.1 * previous:
            break
        if distance > _MIXED:  # one more step would only confirm it, so it is counted but not taken
            return particles, tuning, useful + 1
    return particles, tuning, max(1, useful)


def _distance(moved: Tensor, spread: Tensor) -> Tensor:
    return (moved / spread).nan_to_num(0.0).square().clamp(max=16).mean()


def survivors(context: RunContext, size: int) -> Population:
    """`size` draws from the reference that keep some density once β leaves 0."""
    just_after = torch.finfo(context.path.target.dtype).tiny
    batches, weights, found = list[Particles](), [], 0
    while found < size / 2 and len(batches) < _MOST_REDRAWS:
        drawn = begin(context, size)
        particles, increments = context.path.shift(drawn.particles, just_after)
        log_weights = drawn.log_weights + increments
        alive = log_weights > -math.inf
        batches.append(particles[alive.to(particles.z.device)])
        weights.append(log_weights[alive])
        found += len(batches[-1])
    if found == 0:
        raise no_support_error(context.path, size * len(batches), 0.0)
    log_weights = torch.cat(weights)
    log_z = log_mean_exp(log_weights) + math.log(found / (size * len(batches)))
    picks = systematic(normalize(log_weights), size, context.generator)
    return Population.of(concatenate(batches)[picks], log_z.repeat(size))


def _measure(
    context: RunContext, size: int, betas: list[float], table: TuningTable, stage: str
) -> PilotRun:
    """A round on given levels with one frozen kernel step each, as the real run will take."""

    def first() -> tuple[Population, Tensor]:
        population = survivors(context, size)
        return population, population.log_z.repeat(len(betas), 2)

    def summarize(state: Sequence[Any], level: Level, number: int) -> tuple[Tensor]:
        before, figures = state
        length, log_z = step_length(before, level.increments), level.population.log_z
        figures[number] = torch.stack([length, log_z])  # beyond what the old state counts
        context.report(stage, number / (len(betas) - 1), {"beta": betas[number], "log_z": log_z})
        return (figures,)

    single = replace(table, moves=[1] * len(table.moves))
    population, figures = anneal_through(
        context, stage, betas, single, first, summarize, [size, betas]
    )
    lengths, log_z = figures.T.tolist()
    return PilotRun(betas, lengths[1:], log_z, table, population)


def _tune_schedule(
    context: RunContext, pilot: PilotRun, schedule: TunedSchedule, size: int
) -> Plan:
    estimates, pilot = [*pilot.estimates], pilot.completed()
    most = schedule.levels or schedule.max_levels
    needed = sum(pilot.lengths) ** 2 / schedule.variance  # if the kernel mixed perfectly
    for number in range(2, 1 + (schedule.rounds or _MOST_ROUNDS)):
        trial = math.ceil(min(most, max(needed / 2, 2 * len(pilot.table.betas))))
        betas = respace(pilot.betas, pilot.lengths, trial)
        pilot = _measure(context, size, betas, pilot.table, f"pilot {number}")
        estimates += pilot.estimates
        # n se² is the variance these levels give the log weights, slow mixing included.
        needed = trial * size * estimates[-1][1] ** 2 / schedule.variance
        if schedule.rounds is None and min(needed, most) <= 12 * trial:
            break
    levels = schedule.levels or max(1, math.ceil(min(most, needed)))
    return Plan(respace(pilot.betas, pilot.lengths, levels), pilot.table, estimates)
