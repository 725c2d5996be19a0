"""Judge, for a small part of the budget, whether a network's log Z is within reach.

There are two ways to it. A fit serves if the posterior has a mode that optimisation finds again
from other starts. Annealing serves if the path is short: with a thermodynamic length L, even
perfect moves need L² / ε² of them for an error of ε.
"""

import math

from torchtemper.annealing.pilot import explore
from torchtemper.auto.call import SampleCall
from torchtemper.kernels.hamiltonian import HMC
from torchtemper.nn.module import ModulePosterior
from torchtemper.paths.schedules import AdaptiveSchedule
from torchtemper.search.lbfgs import batched_lbfgs
from torchtemper.search.optima import prior_width
from torchtemper.targets.base import Target
from torchtemper.utils.trees import leaves

_FEW_WEIGHTS = 64  # up to here the full search for modes often succeeds, and costs little
_PROBE_ROWS = 64
_LINEAR = 1e-3  # of the outputs' size: rounding, and no activation's doing
_STARTS, _LBFGS_STEPS = 8, 100  # a lone mode draws most starts, and most of its depth comes early
_SAME_HEIGHT = 0.1  # nats; different modes of a network lie whole nats apart
_PARTICLES, _LEAPFROG_STEPS = 32, 8  # the least that tell the length of a step
_KEPT_SHARE = 0.5  # of the ESS in each level, which makes a step √log 2 long
_WORTHWHILE_ERROR = 0.15  # of log Z; a coarser one is not worth the draws that it displaces
_MOVES_TO_MIX = 10  # whole trajectories, in a network of this size at best
_BUDGET_SHARE = 0.1  # the most that either test may take


def may_be_out_of_reach(target: Target) -> bool:
    """It is a network that is neither small nor linear in its weights, as a last layer is."""
    assert isinstance(target, ModulePosterior)
    return target.dim > _FEW_WEIGHTS and not is_linear(target)


def is_linear(target: ModulePosterior) -> bool:
    """Halfway between two draws of the prior, the outputs are halfway between theirs."""
    features = target.first_rows(_PROBE_ROWS)[:-2]
    ends = target.space.points(target.space.few_examples(2))
    middle = {name: x.mean(0, keepdim=True) for name, x in ends.items()}
    outer, inner = (leaves(target.outputs_in_chunks(at, *features)) for at in (ends, middle))
    return all(
        (two.mean(0) - one[0]).abs().max() <= _LINEAR * two.abs().max()
        for two, one in zip(outer, inner, strict=True)
        if two.is_floating_point()
    )


def evidence_in_reach(call: SampleCall) -> bool:
    """Whether annealing ends within the length that the budget allows, or optimisations agree."""
    context = call.context(kernel=HMC(max_steps=_LEAPFROG_STEPS), stage="screening")
    limit = call.spent + _BUDGET_SHARE * call.budget / 2
    context.reserve(_PARTICLES)
    error = max(call.tolerance, _WORTHWHILE_ERROR)
    length = error * math.sqrt(call.left / (_MOVES_TO_MIX * call.trajectory))
    schedule = AdaptiveSchedule(_KEPT_SHARE, math.ceil(length / math.sqrt(-math.log(_KEPT_SHARE))))
    pilot = explore(context, _PARTICLES, schedule, stop=lambda _: call.spent > limit, most_moves=1)
    if pilot.betas[-1] == 1:
        return True

    space = call.target.space
    steps = max(1, min(_LBFGS_STEPS, int(_BUDGET_SHARE * call.budget / 2 / _STARTS)))
    starts, width = pilot.population.particles.z[:: _PARTICLES // _STARTS], prior_width(space)
    optima = context.once("optima", lambda: batched_lbfgs(context, starts, width, steps), steps)
    best = optima.log_density.topk(3).values
    return bool(best[0] - best[-1] < _SAME_HEIGHT)
