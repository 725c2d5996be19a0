"""Choose the thresholds, and go on past the last mass in sight in case a spike lies beyond it."""

import math
from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from torchtemper.annealing.pilot import survivors
from torchtemper.annealing.thresholds import mixed, mixed_above, threshold_keeping
from torchtemper.engine.context import Row, RunContext
from torchtemper.kernels.base import Tuning
from torchtemper.paths.particles import Particles
from torchtemper.serialization.records import record
from torchtemper.stats.weights import log_mean_exp
from torchtemper.utils.precision import to_float64

MOST_LEVELS = 10_000

HEAVY = 0.05
"""Of Z, which must lie above a threshold for a shortage of particles there to matter."""

_SHARE = 0.5  # of the particles that a threshold keeps, so that each is copied exactly once
_COMPLETE = 1e-3  # of Z: the live particles then hold so little that one weighted step will do


@record("nested_plan")
@dataclass(frozen=True, eq=False)
class NestedPlan:
    """A pilot's thresholds, with the tuning and the moves above each.

    Attributes:
        log_dead: The log of the mass below the last threshold.
        log_volume: That of the prior's mass above it.
        log_z: With the mass above it too.
        needed: How many thresholds it takes to leave next to no mass above the last.
        needed_volume: The `log_volume` there.
        heavy: How many of the thresholds have a share of `HEAVY` above them.
    """

    thresholds: list[Tensor]
    tunings: list[Tuning]
    moves: list[int]
    log_dead: float = -math.inf
    log_volume: float = 0.0
    log_z: float = -math.inf
    needed: int = 0
    needed_volume: float = 0.0
    heavy: int = 0


def plan_thresholds(context: RunContext, size: int, depth: float) -> NestedPlan:
    """From `size` particles, which end `depth` nats of volume past the mass, or on a flat top.

    The plan has only the thresholds that are needed.
    """
    State = tuple[Particles, Tuning, NestedPlan]

    def first() -> State:
        population = survivors(context, size)
        particles, tuning = (
            population.particles,
            context.kernel.initial_tuning(population.particles.z),
        )
        plan = NestedPlan([], [], [], log_volume=float(population.log_z))
        if plan.log_volume < 0:  # the likelihood is zero on some of the prior
            particles, tuning, moves = mixed(context, particles, tuning)
            lowest = particles.terms.new_full((), -math.inf)
            plan = replace(plan, thresholds=[lowest], tunings=[tuning], moves=[moves])
        return particles, tuning, _with_live(plan, particles)

    def step(state: State, done: int) -> State | None:
        particles, tuning, plan = state
        scores = particles.terms[:, 1]
        flat = scores.max() == scores.min()
        if flat or plan.log_volume < plan.needed_volume - depth or done == MOST_LEVELS:
            return None
        threshold = threshold_keeping(scores, _SHARE)
        dead = to_float64(scores.masked_fill(scores > threshold, -math.inf))
        particles, tuning, moves = mixed_above(context, particles, tuning, threshold)
        longer = replace(
            plan,
            thresholds=[*plan.thresholds, threshold],
            tunings=[*plan.tunings, tuning],
            moves=[*plan.moves, moves],
            log_dead=float(
                np.logaddexp(plan.log_dead, plan.log_volume + float(log_mean_exp(dead)))
            ),
            log_volume=plan.log_volume + math.log(int((scores > threshold).sum()) / size),
        )
        row: Row = {"threshold": threshold, "log_volume": longer.log_volume, "log_z": plan.log_z}
        context.report("pilot 1", min(1, -longer.log_volume / (depth - plan.needed_volume)), row)
        return particles, tuning, _with_live(longer, particles)

    plan = context.loop("nested thresholds", first, step, [size, depth])[2]
    kept = {name: vars(plan)[name][: plan.needed] for name in ("thresholds", "tunings", "moves")}
    return replace(plan, **kept)


def _with_live(plan: NestedPlan, particles: Particles) -> NestedPlan:
    """With the mass of the live particles. While that counts, the next threshold is needed too."""
    live = plan.log_volume + float(log_mean_exp(to_float64(particles.terms[:, 1])))
    plan = replace(plan, log_z=float(np.logaddexp(plan.log_dead, live)))
    if live < plan.log_z + math.log(_COMPLETE):
        return plan
    count = len(plan.thresholds)
    heavy = count if live > plan.log_z + math.log(HEAVY) else plan.heavy
    return replace(plan, needed=count + 1, needed_volume=plan.log_volume, heavy=heavy)
