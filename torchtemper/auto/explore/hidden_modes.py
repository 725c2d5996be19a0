"""Add the modes that the user's start points lead to, or that screening many prior draws finds."""

import math
from dataclasses import replace

from torch import Tensor

from torchtemper.auto.call import SampleCall
from torchtemper.auto.explore.findings import AGREEING_STARTS, Findings
from torchtemper.paths.particles import Particles
from torchtemper.search.copies import with_copies
from torchtemper.search.laplace import fit_narrow_scale
from torchtemper.search.lbfgs import batched_lbfgs
from torchtemper.search.modes import Mode
from torchtemper.search.optima import MOST_STARTS, MOST_STEPS, prior_width, sort_optima
from torchtemper.search.screening import screen
from torchtemper.utils.budgets import parallel_width
from torchtemper.utils.precision import to_float64

_LBFGS_PARTS, _LAPLACE_PARTS, _SCREENING_PARTS = 10, 20, 20  # of the budget left
_HIDDEN_DEPTH = 7.0  # nats: a further mode with under 0.1% of the mass is not worth a component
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
    return _with_modes(found, optima_from(call, call.start), "Starting at known points")


def with_screening(found: Findings) -> Findings:
    """As many prior draws as the likelihood's cost allows. Countless modes would only grow more."""
    call, space = found.call, found.call.target.space
    work = call.path.work + space.dim**2 // _PRODUCTS_AN_ELEMENT
    elements = _SCREENING_WORK * parallel_width(call.target.device) // work
    count = min(_SCREENING_RANGE[1], elements, call.left // _SCREENING_PARTS)
    if not (call.smooth and found.modes) or found.incomplete or count < _SCREENING_RANGE[0]:
        return found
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


def _with_modes(found: Findings, optima: Particles, source: str) -> Findings:
    """With the modes among `optima` that are new and have mass enough to matter."""
    optima = replace(optima, z=found.symmetry.fold(optima.z))
    for mode in found.modes:
        optima = optima[~mode.holds(to_float64(optima.z)).to(optima.z.device)]
    modes = narrow_modes(found, optima)
    annealed = [log_z - found.symmetry.log_size for log_z, _ in found.pilot.run.estimates]
    least = max([-math.inf, *annealed, *(m.log_mass for m in found.modes + modes)]) - _HIDDEN_DEPTH
    # They are no random sample of the modes, so their counts say nothing of those still unseen.
    modes = [replace(m, hits=max(m.hits, AGREEING_STARTS)) for m in modes if m.log_mass > least]
    if not modes:
        return found
    return replace(found, modes=found.modes + modes, hidden={**found.hidden, source: len(modes)})
