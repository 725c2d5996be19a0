"""Add the modes that the user's start points lead to, or that screening many prior draws finds."""

import math
from dataclasses import replace
from functools import partial

from torch import Tensor

from torchtemper.auto.call import SampleCall
from torchtemper.auto.explore.findings import AGREEING_STARTS, Findings
from torchtemper.paths.particles import Particles
from torchtemper.search.copies import with_copies
from torchtemper.search.laplace import fit_narrow_scale
from torchtemper.search.lbfgs import batched_lbfgs
from torchtemper.search.modes import Mode
from torchtemper.search.optima import MOST_STARTS, MOST_STEPS, prior_width, sort_optima
from torchtemper.search.past_posterior import ceiling_of
from torchtemper.search.screening import screen
from torchtemper.search.spikes import Spike, weigh_spike, weighing_cost
from torchtemper.utils.budgets import parallel_width
from torchtemper.utils.precision import to_float64

_LBFGS_PARTS, _LAPLACE_PARTS, _SCREENING_PARTS = 10, 20, 20  # of the budget left
_HIDDEN_DEPTH = 7.0  # nats: a further mode with under 0.1% of the mass is not worth a component
_DISTINCT = 2.0  # nats of height and of volume, which part a spike from the mode that it lies in
_FROM_START = "Starting at known points"
_SCREENING_RANGE = (1024, 60_000)  # fewer add little; the most put six in a basin with 1e-4 of them
_SCREENING_WORK = 2**25  # tensor elements, which take a few tenths of a second on one core
_PRODUCTS_AN_ELEMENT = 8  # of those that measure the distance to a mode, at the cost of one element


def lbfgs_steps(call: SampleCall, starts: int) -> int:
    return max(1, min(MOST_STEPS, call.left // (_LBFGS_PARTS * starts)))


def laplace_allowance(call: SampleCall) -> int:
    return call.left // _LAPLACE_PARTS


def with_start_points(found: Findings) -> Findings:
    call = found.call
    if call.start is None or call.target.space.discrete:
        return found
    optima = optima_from(call, call.start)
    if not call.smooth and (spike := spike_at(found, optima)):  # too dear to climb from them all
        found = with_added(found, [spike.mode], _FROM_START)
        optima = optima[optima.log_density < optima.log_density.max()]
    return _with_modes(found, optima, _FROM_START)


def with_screening(found: Findings) -> Findings:
    """As many prior draws as the likelihood's cost allows. Countless modes would only grow more."""
    call, space = found.call, found.call.target.space
    work = call.path.work + space.dim**2 // _PRODUCTS_AN_ELEMENT
    elements = _SCREENING_WORK * parallel_width(call.target.device) // work
    count = min(_SCREENING_RANGE[1], elements, call.left // _SCREENING_PARTS)
    if not (call.smooth and found.modes) or found.incomplete or count < _SCREENING_RANGE[0]:
        return found
    count = max(_SCREENING_RANGE[0], count // call.preset.thrift)
    context = call.context(stage="climbing")

    def search() -> Particles:
        z = found.symmetry.fold(space.draw(count))
        return screen(context, z, found.modes, prior_width(space))

    optima = context.once("screening", search, count)
    return _with_modes(replace(found, searched=found.searched + count), optima, "Screening")


def with_copied_modes(found: Findings) -> Findings:
    call = found.call
    context, steps = call.context(stage="climbing"), lbfgs_steps(call, MOST_STARTS) * call.smooth
    new = with_copies(context, found, steps, laplace_allowance(call), found.pilot.run)
    added = len(new.modes) - len(found.modes)
    return replace(new, hidden={**found.hidden, "Copying known modes": added}) if added else new


def optima_from(call: SampleCall, written: Tensor) -> Particles:
    """From points in the model's own coordinates; those points themselves without a gradient."""
    context, space = call.context(stage="climbing"), call.target.space
    z, steps = space.from_written(written), lbfgs_steps(call, len(written))

    def optimize() -> Particles:
        if not call.smooth:
            return call.path.evaluate(z, 1.0)
        return batched_lbfgs(context, z, prior_width(space), steps)

    return context.once("start points", optimize, steps)


def narrow_modes(found: Findings, optima: Particles) -> list[Mode]:
    """The modes at folded `optima`, however narrow."""
    context, allowance, run = found.call.context(), laplace_allowance(found.call), found.pilot.run
    return sort_optima(context, optima, found.symmetry, allowance, run, fit_narrow_scale)[0]


def spike_at(found: Findings, points: Particles) -> Spike | None:
    """A new spike with mass, if the highest of `points` is far above the annealed particles."""
    call, run, dim = found.call, found.pilot.run, points.z.shape[1]
    top, reserve = points[points.log_density.argmax()[None]], call.left // _LBFGS_PARTS
    if not found.pilot.finished or reserve < weighing_cost(dim, call.smooth):
        return None
    cloud, context = run.population.particles, call.context(stage="climbing")
    around = [m.log_peak + _DISTINCT for m in found.modes if m.holds(to_float64(top.z))]
    height = max([ceiling_of(cloud.log_density, dim), *around])
    if not top.log_density > height or context.skipped("spike"):
        return None
    least = run.log_z[-1] - found.symmetry.log_size - _HIDDEN_DEPTH
    spread = cloud.z.std(0)
    weigh = partial(weigh_spike, context, top.z[0], spread, height, least, call.smooth, reserve)
    spike = context.once("spike", weigh)
    known = any(_same(spike.mode, mode) for mode in found.modes)
    return None if known or spike.mode.log_mass < least else spike


def with_added(found: Findings, modes: list[Mode], source: str) -> Findings:
    """They are no random sample of the modes, so their counts say nothing of those still unseen."""
    if not modes:
        return found
    modes = [replace(mode, hits=max(mode.hits, AGREEING_STARTS)) for mode in modes]
    hidden = {**found.hidden, source: found.hidden.get(source, 0) + len(modes)}
    return replace(found, modes=found.modes + modes, hidden=hidden)


def _with_modes(found: Findings, optima: Particles, source: str) -> Findings:
    """With the modes among `optima` that are new and have mass enough to matter.

    One inside a known mode's bulk is new if it is both higher and narrower than that.
    """
    optima = replace(optima, z=found.symmetry.fold(optima.z))
    for mode in found.modes:
        lower = to_float64(optima.log_density) < mode.log_peak + _DISTINCT
        optima = optima[~(mode.holds(to_float64(optima.z)) & lower).to(optima.z.device)]
    modes = [m for m in narrow_modes(found, optima) if not any(_same(m, k) for k in found.modes)]
    annealed = [log_z - found.symmetry.log_size for log_z, _ in found.pilot.run.estimates]
    least = max([-math.inf, *annealed, *(m.log_mass for m in found.modes + modes)]) - _HIDDEN_DEPTH
    return with_added(found, [mode for mode in modes if mode.log_mass > least], source)


def _same(new: Mode, known: Mode) -> bool:
    """As where the first optimisation stopped short of the top."""
    narrower = new.scale.log_volume() < known.scale.log_volume() - _DISTINCT
    return bool(known.holds(new.loc[None])) and not narrower
