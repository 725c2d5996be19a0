"""Where a network or its data are too large for whole gradients, sample it on minibatches."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchtemper.auto.budget import FEW_DIMENSIONS
from torchtemper.auto.feasibility import is_linear, may_be_out_of_reach
from torchtemper.engine.context import RunContext
from torchtemper.engine.run_io import RunIO
from torchtemper.engine.start import Earlier, full_run_note
from torchtemper.kernels.hamiltonian import HMC
from torchtemper.nn.forward.batch_norm import lacks_statistics
from torchtemper.nn.module import ModulePosterior
from torchtemper.paths.base import Path
from torchtemper.paths.tempered import GeometricPath
from torchtemper.result import Result
from torchtemper.samplers.minibatch import plan, report
from torchtemper.samplers.minibatch.chain import Chain, Recipe
from torchtemper.samplers.minibatch.loss import Loss
from torchtemper.samplers.minibatch.prior import is_hierarchical
from torchtemper.samplers.minibatch.rate import find_rate, first_rate
from torchtemper.samplers.minibatch.restart import go_on
from torchtemper.samplers.minibatch.run import require_room, run_chains
from torchtemper.samplers.minibatch.starts import own_start
from torchtemper.targets.base import Rows, Target
from torchtemper.targets.inspection import GradientSupport
from torchtemper.utils.randomness import seeded

_MOST_WEIGHTS = 2**16  # from which a Langevin ensemble holds gigabytes
_MOST_WORK = 2**26  # of one gradient on all the rows, from which it takes over five minutes
_PRODUCTS_AN_ELEMENT = 16  # that is computed: a convolution uses each weight many times

_WARMING_STEPS, _MOST_TIMED_STEPS = 2, 1000
_TIMED_SHARE, _MOST_TIMED_SECONDS = 0.04, 3.0
_STEPPING_SHARE = 0.9  # of the time that is left; the rest allows for a machine that slows
_OVERTIME = 1.1  # times `max_seconds`, at which the chains stop whatever is left of their budget
_PASSES_A_STEP = 2  # forward passes that take as long as a step, at least
_LONGEST = 4  # times the default budget: more time would only fit the training rows more closely


def suits_minibatches(target: Target, evidence: bool | str) -> bool:
    """Whole gradients are too costly, or batch norm has no statistics, and no log Z is at stake."""
    if evidence is True or not isinstance(target, ModulePosterior):
        return False
    if target.dim <= FEW_DIMENSIONS or target.space.discrete:
        return False
    work = target.n_rows * (target.dim + _PRODUCTS_AN_ELEMENT * target.row_work)
    if not (target.dim >= _MOST_WEIGHTS or work >= _MOST_WORK or lacks_statistics(target.head)):
        return False
    with seeded(0, 0, target.device):
        return (not evidence or may_be_out_of_reach(target)) and _has_gradient(target)


def lean_path(target: ModulePosterior) -> Path:
    """The usual path, for a checkpoint to know the run by, with no trial on draws of the prior."""
    return GeometricPath().bind(target.streamed(), inspected=GradientSupport())


class _FirstRows(GeometricPath):
    """By which a checkpoint knows its stages, without a pass over all the data for each."""

    def row_chunks(self) -> Sequence[Rows]:
        assert isinstance(self.target, ModulePosterior)
        return [self.target.first_rows()]


@dataclass(frozen=True)
class Limits:
    """What the user allows a run, which `began` at that `time.monotonic()`."""

    evaluations: int | None
    seconds: float | None
    began: float


def sample_minibatches(
    path: Path,
    run_io: RunIO,
    generator: Generator,
    start: Tensor | Earlier | None,
    limits: Limits,
    ess: float | None,
) -> tuple[Result, int]:
    """The result, and the budget that it had."""
    target, path = path.target, _FirstRows().bind(path.target, inspected=GradientSupport())
    context = run_io.context(path, HMC(), generator)
    assert isinstance(target, ModulePosterior)
    # A linear model gains nothing by cooling, and a cool hierarchy sinks into its funnel.
    is_cool = not (is_hierarchical(target.space, target.network.shapes) or is_linear(target))
    recipe = Recipe(
        Loss(target, is_cool),
        start if isinstance(start, Tensor) else own_start(target),
        None if is_cool else 1.0,
        int(torch.randint(2**61, (), generator=generator, device=generator.device)),
    )
    size = context.ranks.size
    try:
        budget, deadline = limits.evaluations or plan.default_budget(target, size), math.inf
        if limits.seconds is not None:
            timed = context.once("budget", lambda: _budget_within(context, recipe, limits))
            budget = min(timed, limits.evaluations or _LONGEST * budget)
            deadline = limits.began + _OVERTIME * limits.seconds
        draws = max(plan.default_draws(target, budget), math.ceil(ess or 0))
        require_room(target, min(draws, budget // 2))
        made = None
        if isinstance(start, Earlier):
            made = go_on(context, recipe, start, budget, draws, deadline)
        if isinstance(made, Result):
            result = made
        else:
            rate = find_rate(context, recipe, plan.trial_steps(budget // size))
            left = budget - path.stats.evaluations
            chains = plan.make_plan(target, left, draws, len(recipe.starts), size)
            state = run_chains(context, recipe, chains, rate, deadline)
            result = report.result_of(recipe, chains, rate, state, "sample")
            result.notes[:0] = [full_run_note(made)] if made else []
    finally:
        target.close_workers()
    result.evaluations = path.stats.evaluations
    return result, budget


def _has_gradient(target: ModulePosterior) -> bool:
    loss = Loss(target, is_cool=False)
    tensors = loss.prior.tensors(target.space.few_examples(1)[0])
    try:
        with torch.enable_grad():
            loss(tensors, target.first_rows())[0].backward()
    except RuntimeError:  # as the other routes will explain
        return False
    return True


def _budget_within(context: RunContext, recipe: Recipe, limits: Limits) -> int:
    """The steps that fit in the time that is left, by rank 0's clock, or else an error."""
    assert limits.seconds is not None
    target = recipe.loss.target
    rate = _steps_a_second(recipe, min(_MOST_TIMED_SECONDS, _TIMED_SHARE * limits.seconds))
    steps = int(_STEPPING_SHARE * rate * (limits.began + limits.seconds - time.monotonic()))
    passes = plan.default_draws(target, steps) * (1 + plan.statistics_batches(target))
    steps -= (
        passes + report.checked_rows(recipe.loss) // plan.batch_rows(target)
    ) // _PASSES_A_STEP
    if (steps := context.ranks.broadcast("budget", steps)) < plan.LEAST_BUDGET:
        raise ValueError(
            f"max_seconds={limits.seconds:g} leaves time for about {max(0, steps):,} minibatches "
            f"of this network, which takes {1 / rate:.2g} s for each, and sample needs "
            f"{plan.LEAST_BUDGET}. Allow more time."
        )
    return steps * context.ranks.size


def _steps_a_second(recipe: Recipe, seconds: float) -> float:
    """Of a chain that is thrown away. Its first steps, which are slow, count only if they must."""
    chain, times = (
        Chain(recipe, 0, first_rate(recipe.loss.target), _MOST_TIMED_STEPS),
        [time.monotonic()],
    )
    with seeded(0, 0, recipe.starts.device):
        for fit in chain.steps(_MOST_TIMED_STEPS):
            float(fit)  # waits for the device
            times.append(time.monotonic())
            if len(times) > 2 and times[-1] - times[1] > seconds:
                break
    times = times[min(_WARMING_STEPS, len(times) - 2) :]
    return (len(times) - 1) / (times[-1] - times[0])
