"""Annealing runs that tune themselves, with what they cost."""

import math
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from torchtemper.annealing.pilot import PilotRun, explore
from torchtemper.auto.budget import USEFUL_ERROR, WIDE_PARTICLES
from torchtemper.auto.call import SampleCall
from torchtemper.engine.context import RunContext
from torchtemper.kernels.hamiltonian import HMC
from torchtemper.paths.population import Population
from torchtemper.paths.schedules import AdaptiveSchedule
from torchtemper.paths.tempered import GeometricPath

_SIGNIFICANT = 3  # standard errors between two pilots
_LARGEST_ERROR = 2.0  # of log Z that one run can show: a lone surviving family gives about 1

_explore_widely = partial(explore, schedule=AdaptiveSchedule(ess=0.5))
"""With `WIDE_PARTICLES`, its fewer levels keep more effective ones than a CPU's run does."""

_explore_briefly = partial(_explore_widely, most_moves=2)
"""Enough to give the optimiser starts, but not to estimate log Z."""


@dataclass(frozen=True, eq=False)
class Pilot:
    """An annealing run along one path, and the evaluations it took.

    Attributes:
        context: None if its coordinates changed on the way, so that its tuning serves no other run.
    """

    context: RunContext | None
    run: PilotRun
    cost: int

    @property
    def finished(self) -> bool:
        return self.run.betas[-1] == 1

    @property
    def inefficiency(self) -> float:
        """Roughly the evaluations that would bring the variance of log Z down to one."""
        if self.context is None or not self.finished:
            return math.inf
        return self.cost * float(self.run.population.log_z_se) ** 2

    def falls_short_of(self, other: "Pilot") -> bool:
        """Its log Z is significantly the lower, so it has missed mass."""
        pairs = zip(self.run.estimates, other.run.estimates, strict=False)
        return any(high - low > _SIGNIFICANT * math.hypot(a, b) for (low, a), (high, b) in pairs)


def standing_in(call: SampleCall, run: PilotRun, z: Tensor) -> Pilot:
    """A finished `run` along any path, with its particles at `z` on the path from the prior."""
    particles = call.path.evaluate(z, 1.0, call.smooth)
    return Pilot(None, replace(run, population=run.population.moved_to(particles)), 0)


def run_pilot(
    call: SampleCall, context: RunContext, stage: str, size: int, share: float, brief: bool = False
) -> Pilot:
    """Anneal until β = 1, or `share` of the budget left is spent, or log Z is out of reach."""
    before, allowance = call.spent, share * call.left

    def stop(population: Population) -> bool:
        cost = call.spent - before
        most = USEFUL_ERROR * math.sqrt(max(0, call.left) / max(1, cost))
        return cost > allowance or (most < _LARGEST_ERROR and bool(population.log_z_se > most))

    wide = size == call.size == WIDE_PARTICLES and not call.target.space.discrete
    anneal = _explore_briefly if brief else _explore_widely if wide else explore
    run = anneal(replace(context, label=stage), size, stop=stop)
    return Pilot(context, run, call.spent - before)


def pilot_from_prior(call: SampleCall, size: int, brief: bool = False) -> Pilot:
    kernel = HMC(max_steps=call.trajectory) if call.smooth else None
    context = call.context(call.bind(GeometricPath(), compiled=True), kernel)
    context.reserve(size)
    return run_pilot(call, context, "exploring", size, call.preset.annealing_share, brief)
