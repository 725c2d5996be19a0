"""Choose the points that the search for modes starts from, and optimise them."""

import torch
from torch import Tensor

from torchtemper.annealing.pilot import PilotRun
from torchtemper.auto.call import SampleCall
from torchtemper.engine.context import RunContext
from torchtemper.paths.particles import Particles, concatenate
from torchtemper.priors.space import Space
from torchtemper.search.lbfgs import batched_lbfgs
from torchtemper.search.modes import Mode
from torchtemper.search.score_matching import diagonal_scale
from torchtemper.search.screening import screen
from torchtemper.search.symmetry import Symmetry
from torchtemper.stats.spread import standardize
from torchtemper.utils.budgets import parallel_width
from torchtemper.utils.precision import to_like

_STARTS_A_PARTICLE = 8  # one start in this many is an annealed particle, the rest prior draws
_MOST_STEPS = 400  # a start that has not converged by then is on a ridge, not near a mode
_BUDGET_PARTS = 10  # of the budget left, most of which must remain for the estimate
_FIRST_STEPS = 50  # with the posterior's own widths, enough to converge on a simple mode
_FINALISTS = 8  # the highest of the starts that have not converged by then, which go on
_LAST_STEPS = 100  # of theirs; one that is still rising then is on its way down a funnel
_ARRIVED = 10.0  # nats below the lowest particle, from which its Laplace mass would count
_FLAT = 0.1  # nats to be gained, as the gradient and the posterior's widths foretell
_SCREENING_RANGE = (1024, 60_000)  # fewer add little; the most put six in a basin with 1e-4 of them
_SCREENING_WORK = 2**25  # tensor elements, which take a few tenths of a second on one core
_PRODUCTS_AN_ELEMENT = 8  # of those that measure the distance to a mode, at the cost of one element


def prior_width(space: Space) -> Tensor:
    """`[dim]` robust standard deviations of the prior, which bound the region searched."""
    examples = space.examples
    width = standardize(examples, torch.full_like(examples[:, 0], 1 / len(examples)))[1]
    return torch.where(width > 0, width, 1.0)


def find_optima(
    call: SampleCall, context: RunContext, run: PilotRun, count: int, preconditioned: bool
) -> Particles:
    """Where L-BFGS ends from `count` starts: prior draws, and some of the annealed particles."""
    space, cloud = call.target.space, run.population.particles
    annealed, width = count // _STARTS_A_PARTICLE, prior_width(space)
    starts = torch.cat([space.draw(count - annealed), cloud.z[:: len(cloud) // annealed]])
    steps = max(1, min(_MOST_STEPS, call.left // (_BUDGET_PARTS * count)))
    context = call.staged(context, "climbing")

    def optimize() -> Particles:
        if preconditioned:
            return _best_go_on(context, starts, cloud, width, steps)
        return batched_lbfgs(context, starts, width, steps)

    return context.once("peaks", optimize, [count, steps])


def screening_size(call: SampleCall) -> int:
    """How many prior draws the likelihood's cost lets `screened_optima` look at; perhaps none."""
    work = call.path.work + call.target.dim**2 // _PRODUCTS_AN_ELEMENT
    elements = _SCREENING_WORK * parallel_width(call.target.device) // work
    count = min(_SCREENING_RANGE[1], elements, call.left // (2 * _BUDGET_PARTS))
    return count if count >= _SCREENING_RANGE[0] else 0


def screened_optima(
    call: SampleCall, count: int, modes: list[Mode], symmetry: Symmetry
) -> Particles:
    """Optima from those of `count` prior draws that `modes` do not explain."""
    context, space = call.staged(call.context(call.path), "climbing"), call.target.space

    def search() -> Particles:
        return screen(context, symmetry.fold(space.draw(count)), modes, prior_width(space))

    return context.once("screening", search, count)


def given_optima(call: SampleCall, start: Tensor) -> Particles:
    """Optima from the user's points, or those points themselves if there is no gradient."""
    context, space = call.staged(call.context(call.path), "climbing"), call.target.space
    z, width = space.from_written(start), prior_width(space)
    steps = max(1, min(_MOST_STEPS, call.left // (_BUDGET_PARTS * len(z))))

    def optimize() -> Particles:
        return (
            batched_lbfgs(context, z, width, steps) if call.smooth else call.path.evaluate(z, 1.0)
        )

    return context.once("start points", optimize, steps)


def _best_go_on(
    context: RunContext, starts: Tensor, cloud: Particles, width: Tensor, steps: int
) -> Particles:
    """With the cloud's widths. Some prior draws lie too far out to converge, so the best go on."""
    assert cloud.gradient is not None
    scale = to_like(diagonal_scale(cloud.z, cloud.gradient), width)
    ends = batched_lbfgs(context, starts, scale, min(steps, _FIRST_STEPS), width)

    def is_rising(points: Particles) -> Tensor:
        assert points.gradient is not None
        return (points.gradient * scale).square().sum(1) / 2 > _FLAT

    def go_on(points: Particles) -> Particles:
        return batched_lbfgs(context, points.z, scale, min(steps, _LAST_STEPS), width)

    if not (rising := is_rising(ends)).any():
        return ends
    highest = ends.log_density[rising].argsort(descending=True)[:_FINALISTS]
    ends = concatenate([ends[~rising], go_on(ends[rising][highest])])
    # One that has only just arrived among the particles would pass for a mode of its own.
    lowest, top = cloud.log_density.min() - _ARRIVED, ends.log_density.max()
    late = is_rising(ends) & (ends.log_density > lowest) & (ends.log_density < top)
    return concatenate([ends[~late], go_on(ends[late])]) if late.any() else ends
