"""Pilot runs that choose a linked walk's stages, chain lengths and bridges."""

import math
from collections.abc import Sequence
from dataclasses import replace

from torchtemper.paths.schedules import respace
from torchtemper.runtime import checks
from torchtemper.stats.bridge import Bridge
from torchtemper.walks.pilot import Survey
from torchtemper.walks.population import Population
from torchtemper.walks.route import Arrival, Route, visit
from torchtemper.walks.walker import Walker

Moves = int | list[int] | None

_STAGE_LENGTH = 1.4  # the standard deviation of log pⱼ₊₁/pⱼ, which leaves half the mass shared
_LEAST_MOVES = 3
_MOST_MOVES = 1000
_MOST_STEPS = 20_000
_MOST_ROUNDS = 3


def as_moves(moves: int | Sequence[int] | None) -> Moves:
    """The user's K, or K for each stage, checked."""
    if isinstance(moves, Sequence) and not isinstance(moves, str):
        return [checks.whole("Each of moves", count, 0) for count in moves]
    return None if moves is None else checks.whole("moves", moves, 0)


def overlapping_stages(survey: Survey) -> list[float]:
    """Few levels, equally far apart, each of which overlaps the next well."""
    betas, lengths = survey.betas, survey.lengths
    if betas[-1] < 1:  # the pilot ran out of levels; the run's weights will show the gap
        betas, lengths = [*betas, 1.0], [*lengths, 1.0]
    return respace(betas, lengths, max(1, math.ceil(sum(lengths) / _STAGE_LENGTH)))


def tune_links(
    walker: Walker, rough: Route, start: Population, moves: Moves, bridge: Bridge, variance: float
) -> tuple[Route, list[list[float]]]:
    """A linked ladder on the rungs of `rough`, and `[log Z, se]` from each pilot round.

    The pilot runs begin as `start`, which stands at the first rung.
    Without `moves`, K is set to give log r̂ this `variance`. The optimal bridge takes its ratios
    from the last round, so it is fixed before the runs that count, and r̂ stays unbiased.
    """
    stages = len(rough) - 1
    most = max(_LEAST_MOVES, min(_MOST_MOVES, _MOST_STEPS // stages))
    # The first trial is half of what a kernel that mixed perfectly would need.
    trial = min(most, max(_LEAST_MOVES, math.ceil(stages * _STAGE_LENGTH**2 / (2 * variance))))
    counts = moves if isinstance(moves, list) else [trial if moves is None else moves] * len(rough)
    ladder, estimates = replace(rough, moves=counts, linked=True), list[list[float]]()
    if moves is not None and bridge == "geometric":
        return ladder, estimates
    for number in range(2, 2 + _MOST_ROUNDS):
        log_z, error = _measure(walker, ladder, start, f"pilot {number}")
        if log_z is not None:
            estimates.append([log_z[-1], error])
            ladder = replace(ladder, log_z=log_z if bridge == "optimal" else None)
        if moves is not None:
            break
        needed = min(most, (trial + 1) * len(start) * error**2 / variance)
        settled = log_z is not None and needed <= 8 * trial
        trial = max(_LEAST_MOVES, math.ceil(needed if settled else min(needed, 8 * trial)))
        ladder = replace(ladder, moves=[trial] * len(ladder))
        if settled:
            break
    return ladder, estimates


def _measure(
    walker: Walker, ladder: Route, population: Population, name: str
) -> tuple[list[float] | None, float]:
    """log Z at each rung and its last standard error, from linked runs that are resampled."""
    log_z = []
    for rung in range(len(ladder)):
        stage = visit(walker, ladder, rung, Arrival(population.particles, population.log_weights))
        population = replace(population, log_weights=stage.log_weights)
        if population.extinct:
            return None, math.inf
        log_z.append(float(population.log_z))
        runs = stage.onward
        population = replace(population, particles=runs.particles, log_weights=runs.log_weights)
        if population.ess < len(population) / 2:
            population = population.resampled(walker.generator)
        walker.report(name, (rung + 1) / len(ladder))
    return log_z, float(population.log_z_se)
