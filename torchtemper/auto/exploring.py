"""Step 1: look for the posterior's mass, by annealing and by optimisation."""

import functools
import math
from dataclasses import dataclass, replace

from torch import Tensor

from torchtemper.annealing.pilot import PilotRun, explore
from torchtemper.auto.call import FEW_DIMENSIONS, SampleCall
from torchtemper.auto.optimizing import (
    find_optima,
    given_optima,
    prior_width,
    screened_optima,
    screening_size,
)
from torchtemper.auto.recentring import anneal_recentring, change_space
from torchtemper.auto.straightening import straighten
from torchtemper.engine.context import RunContext
from torchtemper.kernels.hamiltonian import HMC
from torchtemper.paths.particles import Particles
from torchtemper.paths.population import Population
from torchtemper.paths.schedules import AdaptiveSchedule
from torchtemper.paths.tempered import GeometricPath
from torchtemper.priors.centring import non_centred
from torchtemper.search.laplace import fit_narrow_scale, fit_scale
from torchtemper.search.modes import Measure, Mode, find_modes, negligible_below
from torchtemper.search.symmetry import Symmetry, find_symmetry, hidden_layers
from torchtemper.stats.spread import standardize
from torchtemper.utils.precision import to_float64, to_like

USEFUL_ERROR = 0.3
"""Beyond this standard error of log Z, the error's own estimate is unreliable."""

_MOST_STARTS = 128  # of L-BFGS; a basin with 3% of the prior is then missed one time in thirty
_MANY_SINGLETONS = 3  # one or two modes found only once are common in a complete search
_CONFIRMING_STARTS = 3  # that agree on the highest mode, so that a brief annealing will do
_LAPLACE_BUDGET_PARTS = 20  # of the budget left, most of which must remain for the estimate
_HIDDEN_DEPTH = 7.0  # nats: a further mode with under 0.1% of the mass is not worth a component
_SURE_VISITS = 5  # draws expected in a basin, of which one arrives 99 times in 100
_LOG_MAX_FLOAT = 700
_BRIEF_ESS, _BRIEF_MOVES = 0.5, 2  # enough to give the optimiser starts, not to estimate log Z

_explore_briefly = functools.partial(
    explore, schedule=AdaptiveSchedule(ess=_BRIEF_ESS), most_moves=_BRIEF_MOVES
)


@dataclass(frozen=True, eq=False)
class CostedPilot:
    """An annealing run along one path, and the evaluations it took.

    Attributes:
        recentred: Its coordinates changed on the way, so its tuning cannot serve another run.
    """

    context: RunContext
    run: PilotRun
    cost: int
    recentred: bool = False

    @property
    def finished(self) -> bool:
        return self.run.betas[-1] == 1

    @property
    def inefficiency(self) -> float:
        """Roughly the evaluations that would bring the variance of log Z down to one."""
        if self.recentred or not self.finished:
            return math.inf
        return self.cost * float(self.run.population.log_z_se) ** 2


@dataclass(frozen=True, eq=False)
class Exploration:
    """What exploring found. `cloud` and `modes` are folded into the cell of `symmetry`.

    Attributes:
        cloud: Where the annealing ended.
        optima: Where the L-BFGS runs ended, not folded; None without gradients.
        unsorted: High optima that belong to none of `modes`.
        hidden: How many of the last `modes` only screening or the user's points found.
    """

    pilot: CostedPilot
    symmetry: Symmetry
    cloud: Tensor
    optima: Particles | None
    modes: list[Mode]
    unsorted: int
    hidden: int = 0

    @property
    def incomplete(self) -> bool:
        """Modes that were found once suggest as many that were never found (Good and Turing)."""
        return self.unsorted + sum(mode.hits == 1 for mode in self.modes) >= _MANY_SINGLETONS


def run_pilot(
    call: SampleCall,
    context: RunContext,
    stage: str,
    size: int,
    allowance: float,
    brief: bool = False,
) -> CostedPilot:
    """Anneal until β = 1, or the allowance is spent, or a useful log Z is clearly out of reach."""
    before = call.spent

    def stop(population: Population) -> bool:
        cost = call.spent - before
        return cost > allowance or cost * float(population.log_z_se / USEFUL_ERROR) ** 2 > call.left

    run = (_explore_briefly if brief else explore)(call.staged(context, stage), size, stop=stop)
    return CostedPilot(context, run, call.spent - before)


def explore_target(call: SampleCall, effort: int) -> Exploration:
    """Anneal and optimise.

    In a small network, annealing spends long among poor modes that L-BFGS passes by. So it is first
    made brief, and done in full only if the search for modes is incomplete.
    """
    small = call.smooth and call.target.dim <= FEW_DIMENSIONS
    brief = effort == 1 and small and bool(hidden_layers(call.target))
    found = _explore(call, effort, brief)
    if brief and (found.incomplete or not found.modes or found.modes[0].hits < _CONFIRMING_STARTS):
        found = _explore(call, effort, brief=False)
    searched = min(len(found.cloud), effort * _MOST_STARTS) if call.smooth else len(found.cloud)
    if call.start is not None and not call.target.space.discrete:
        found = _with_hidden(call, found, given_optima(call, call.start), "The start points")
    # Where modes are past counting, screening would only find more of the same.
    screens = call.smooth and found.modes and not (found.incomplete or call.as_released)
    if screens and (count := screening_size(call)):
        optima = screened_optima(call, count, found.modes, found.symmetry)
        found, searched = _with_hidden(call, found, optima, "Screening"), searched + count
    call.notes.append(
        f"Searched from {searched:,} draws, so a mode whose basin holds less than about "
        f"{_SURE_VISITS / searched:.1g} of the prior could have been missed."
    )
    return _straightened(call, found)


def _straightened(call: SampleCall, found: Exploration) -> Exploration:
    """One map would bend some modes to straighten another, so it serves for a single basin only."""
    single = len(found.modes) + found.unsorted <= 1 and not (found.hidden or found.symmetry.layers)
    applies = single and call.smooth and found.pilot.finished and not call.as_released
    inner = call.target.space
    if not applies or (made := straighten(call, found.pilot.run)) is None:
        return found
    pilot = CostedPilot(*made[:2], found.pilot.cost, recentred=True)
    found, modes = replace(found, pilot=pilot, cloud=made[2], optima=None, modes=[]), found.modes
    if not modes:
        return found
    optima = given_optima(call, inner.to_written(to_like(modes[0].loc[None], inner.like)))
    moved, _ = _sorted_modes(call, pilot, found.symmetry, optima, fit_narrow_scale)
    return replace(found, modes=[replace(mode, hits=modes[0].hits) for mode in moved])


def _with_hidden(
    call: SampleCall, found: Exploration, optima: Particles, source: str
) -> Exploration:
    """`found`, with the modes among `optima` that are new and have mass enough to matter."""
    optima = replace(optima, z=found.symmetry.fold(optima.z))
    for mode in found.modes:
        optima = optima[~mode.holds(to_float64(optima.z)).to(optima.z.device)]
    if not len(optima):
        return found
    modes, _ = _sorted_modes(call, found.pilot, found.symmetry, optima, fit_narrow_scale)
    annealed = [log_z - found.symmetry.log_size for log_z, _ in found.pilot.run.estimates]
    top = max([-math.inf, *annealed, *(mode.log_mass for mode in found.modes + modes)])
    # They are no random sample of the modes, so their counts say nothing of those still unseen.
    hits, least = _CONFIRMING_STARTS, top - _HIDDEN_DEPTH
    modes = [replace(mode, hits=max(mode.hits, hits)) for mode in modes if mode.log_mass > least]
    if modes:
        call.notes.append(f"{source} led to {len(modes)} more mode{'s' * (len(modes) > 1)}.")
    return replace(found, modes=found.modes + modes, hidden=found.hidden + len(modes))


def _explore(call: SampleCall, effort: int, brief: bool) -> Exploration:
    """Anneal from the prior, then optimise from fresh prior draws and from where that ended."""
    size = min(call.size, _MOST_STARTS) if brief else effort * call.size
    pilot = _anneal(call, size, brief)
    cloud = pilot.run.population.particles.z
    call.notes.append(_annealing_note(pilot))
    if not call.smooth:
        return Exploration(pilot, Symmetry([], cloud[0]), cloud, None, [], 0)

    count = min(size, effort * _MOST_STARTS)
    # In many dimensions L-BFGS needs the posterior's widths. A network's differ from mode to mode.
    many = pilot.finished and call.target.dim > FEW_DIMENSIONS and not hidden_layers(call.target)
    optima = find_optima(call, pilot.context, pilot.run, count, pilot.recentred or many)
    symmetry = find_symmetry(call.target, optima.z[optima.log_density.argmax()], call.generator)
    folded = replace(optima, z=symmetry.fold(optima.z))
    known = pilot.finished and not call.as_released
    spread = standardize(cloud, pilot.run.population.weights)[1] if known else None
    measure = functools.partial(fit_scale, spread=spread)
    modes, unsorted = _sorted_modes(call, pilot, symmetry, folded, measure)
    call.notes.append(_modes_note(count, modes, symmetry))
    return Exploration(pilot, symmetry, symmetry.fold(cloud), optima, modes, unsorted)


def _anneal(call: SampleCall, size: int, brief: bool) -> CostedPilot:
    """Coordinates of their own would break the symmetry of a network's hidden units."""
    if call.target.space is not call.target.space.written:  # after an earlier try
        change_space(call, call.target.space.written)
    context, before = prior_context(call), call.spent
    allowance = call.annealing_share * call.left
    context.reserve(size)
    can_recentre = call.smooth and call.target.includes_prior and not hidden_layers(call.target)
    if can_recentre and not call.as_released and (first := non_centred(call.target.space)):
        context, run = anneal_recentring(call, first, size, allowance)
        call.notes.append(f"Learned how far to centre each element of {', '.join(first)}.")
        return CostedPilot(context, run, call.spent - before, recentred=True)
    return run_pilot(call, context, "exploring", size, allowance, brief)


def _sorted_modes(
    call: SampleCall, pilot: CostedPilot, symmetry: Symmetry, optima: Particles, measure: Measure
) -> tuple[list[Mode], int]:
    """A spike has no mass beside the annealing's. A mode like its cloud peaks below `bulk_top`."""
    dim, least_mass, bulk_top = call.target.dim, -math.inf, math.inf
    if pilot.finished and not call.as_released:
        least_mass = negligible_below(pilot.run.log_z[-1] - symmetry.log_size, dim)
        bulk_top = float(pilot.run.population.particles.log_density.max()) + dim / 2
    context, width = call.context(call.path), prior_width(call.target.space)
    allowance = call.left // _LAPLACE_BUDGET_PARTS
    return find_modes(context, optima, width, allowance, least_mass, bulk_top, measure)


def prior_context(call: SampleCall) -> RunContext:
    """The path from the prior, with the kernel for annealing along it."""
    kernel = HMC(max_steps=call.trajectory) if call.smooth else None
    return call.context(call.bind(GeometricPath(), compiled=True), kernel)


def _modes_note(starts: int, modes: list[Mode], symmetry: Symmetry) -> str:
    note = (
        f"Optimised from {starts} starts and found {len(modes)} high mode{'s' * (len(modes) != 1)}"
    )
    if symmetry.layers:
        note += (
            f", each with {math.exp(min(_LOG_MAX_FLOAT, symmetry.log_size)):.4g} symmetric copies"
        )
    return note + "."


def _annealing_note(pilot: CostedPilot) -> str:
    run = pilot.run
    opening = f"Annealed {len(run.population)} particles from the prior"
    if not pilot.finished:
        return f"{opening} as far as beta = {run.betas[-1]:.3g}."
    return f"{opening} in {len(run.lengths)} levels, to a rough log Z of {run.log_z[-1]:.1f}."
