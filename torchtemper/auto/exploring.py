"""Step 1: look for the posterior's mass, by annealing and by climbing."""

import functools
import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtemper.auto.climbing import climb
from torchtemper.auto.job import FEW_DIMENSIONS, Job
from torchtemper.auto.modes import Mode, find_modes
from torchtemper.auto.symmetry import Symmetry, find_symmetry, hidden_layers
from torchtemper.kernels.hamiltonian import HMC
from torchtemper.paths.particles import Particles
from torchtemper.paths.schedules import AdaptiveSchedule
from torchtemper.paths.tempered import GeometricPath
from torchtemper.stats.spread import standardize
from torchtemper.walks.pilot import Survey, explore
from torchtemper.walks.population import Population
from torchtemper.walks.walker import Walker

USEFUL_ERROR = 0.3

_MOST_CLIMBS = 128
_MOST_CLIMB_STEPS = 400

_explore_briefly = functools.partial(explore, schedule=AdaptiveSchedule(ess=0.5), most_moves=2)


@dataclass(frozen=True, eq=False)
class Pilot:
    """An annealing run along one path, and the evaluations it took."""

    walker: Walker
    survey: Survey
    cost: int

    @property
    def finished(self) -> bool:
        return self.survey.betas[-1] == 1

    @property
    def price(self) -> float:
        """Roughly the evaluations that would bring the variance of log Z down to one."""
        return (
            self.cost * float(self.survey.population.log_z_se) ** 2 if self.finished else math.inf
        )


@dataclass(frozen=True, eq=False)
class Findings:
    """What exploring found. `cloud` and `modes` are folded into the cell of `symmetry`.

    Attributes:
        cloud: Where the annealing ended.
        peaks: Where the climbs ended, not folded; None without gradients.
        unsorted: High ends of climbs that belong to none of `modes`.
    """

    pilot: Pilot
    symmetry: Symmetry
    cloud: Tensor
    peaks: Particles | None
    modes: list[Mode]
    unsorted: int

    @property
    def incomplete(self) -> bool:
        """Modes that were hit once suggest as many that were not hit at all (Good and Turing)."""
        return self.unsorted + sum(mode.hits == 1 for mode in self.modes) >= 3


def run_pilot(
    job: Job, walker: Walker, stage: str, size: int, allowance: float, brief: bool = False
) -> Pilot:
    """Anneal until β = 1, or the allowance is spent, or a useful log Z is clearly out of reach."""
    before = job.spent

    def stop(population: Population) -> bool:
        cost = job.spent - before
        return cost > allowance or cost * float(population.log_z_se / USEFUL_ERROR) ** 2 > job.left

    survey = (_explore_briefly if brief else explore)(job.staged(walker, stage), size, stop=stop)
    return Pilot(walker, survey, job.spent - before)


def explore_target(job: Job, effort: int) -> Findings:
    """Anneal and climb.

    In a small network, annealing spends long among poor modes that climbs pass by. So it is first
    made brief, and done in full only if the climbs have not mapped the modes.
    """
    if (
        effort == 1
        and job.smooth
        and job.target.dim <= FEW_DIMENSIONS
        and hidden_layers(job.target)
    ):
        found = _explore(job, effort, brief=True)
        if found.modes and found.modes[0].hits > 2 and not found.incomplete:
            return found
    return _explore(job, effort, brief=False)


def _explore(job: Job, effort: int, brief: bool) -> Findings:
    """Anneal from the prior, then climb from fresh prior draws and from where that ended."""
    size, space = min(job.size, _MOST_CLIMBS) if brief else effort * job.size, job.target.space
    kernel = HMC(max_steps=job.trajectory) if job.smooth else None
    walker = job.walker(job.bind(GeometricPath(), compiled=True), kernel)
    walker.reserve(size)
    pilot = run_pilot(job, walker, "exploring", size, 0.35 * job.left, brief)
    ended = pilot.survey.population.particles
    job.notes.append(_annealing_note(pilot))
    if not job.smooth:
        return Findings(pilot, Symmetry([], ended.z[0]), ended.z, None, [], 0)

    count = min(size, effort * _MOST_CLIMBS)
    starts = torch.cat([space.draw(count - count // 8), ended.z[:: size // (count // 8)]])
    width = standardize(
        space.examples, torch.full_like(space.examples[:, 0], 1 / len(space.examples))
    )[1]
    width = torch.where(width > 0, width, 1.0)
    steps = max(1, min(_MOST_CLIMB_STEPS, job.left // (10 * count)))
    climber = job.staged(walker, "climbing")
    peaks = climber.once("peaks", lambda: climb(climber, starts, width, steps), [count, steps])

    symmetry = find_symmetry(job.target, peaks.z[peaks.log_density.argmax()], job.generator)
    modes, unsorted = find_modes(
        job, replace(peaks, z=symmetry.fold(peaks.z)), width, job.left // 20
    )
    copies = f", each with {math.exp(min(700, symmetry.log_size)):.4g} symmetric copies" * bool(
        symmetry.layers
    )
    job.notes.append(
        f"Climbed from {count} starts to {len(modes)} high mode{'s' * (len(modes) != 1)}{copies}."
    )
    return Findings(pilot, symmetry, symmetry.fold(ended.z), peaks, modes, unsorted)


def _annealing_note(pilot: Pilot) -> str:
    survey = pilot.survey
    opening = f"Annealed {len(survey.population)} particles from the prior"
    if not pilot.finished:
        return f"{opening} as far as beta = {survey.betas[-1]:.3g}."
    return f"{opening} in {len(survey.lengths)} levels, to a rough log Z of {survey.log_z[-1]:.1f}."
