"""Run the chains, one after another on each rank, and keep their draws."""

import math
import time
from dataclasses import dataclass, field, replace
from typing import Any

import torch

from torchtemper.engine.context import RunContext
from torchtemper.nn.forward.batch_norm import statistic_shapes
from torchtemper.nn.likelihoods.base import Named
from torchtemper.nn.module import ModulePosterior
from torchtemper.samplers.minibatch.chain import Chain, Recipe
from torchtemper.samplers.minibatch.plan import MinibatchPlan
from torchtemper.serialization.records import record
from torchtemper.utils import memory
from torchtemper.utils.randomness import seeded

_LEVEL_STEPS = 100  # between reports and checkpoints
_WORKING_COPIES = 5  # of the weights: a chain's own, its gradient, and the optimizer's


@record("minibatch_chains")
@dataclass(frozen=True, eq=False)
class MinibatchState:
    """A run between two levels.

    Attributes:
        draws: Room for all of them. Place `i` belongs to chain `i % chains`.
        kept: The places that are filled.
        snapshots: Each rank's unfinished chain, if there is a checkpoint to hold it.
        fits, evaluations: The mean log likelihood of each level's batches, and the count after it.
        rejected: The steps of finished chains whose gradients the optimizer would not follow.
        late: The deadline ended the run.
    """

    draws: Named
    kept: list[int] = field(default_factory=list)
    snapshots: list[Any] = field(default_factory=list)
    fits: list[float] = field(default_factory=list)
    evaluations: list[int] = field(default_factory=list)
    rejected: int = 0
    late: bool = False


def run_chains(
    context: RunContext,
    recipe: Recipe,
    plan: MinibatchPlan,
    rate: float,
    deadline: float = math.inf,
) -> MinibatchState:
    """All the levels, or those that end before `time.monotonic()` reaches `deadline`."""
    ranks, levels = context.ranks, math.ceil(plan.steps / _LEVEL_STEPS)
    total, running = levels * plan.chains // ranks.size, dict[int, Chain]()

    def level(state: MinibatchState, done: int) -> MinibatchState | None:
        if done == total or state.late:
            return None
        number = done // levels * ranks.size + ranks.rank
        if number not in running:
            running.clear()
            running[number] = Chain(recipe, number, rate, plan.steps)
            if done % levels:
                running[number].restore(state.snapshots[ranks.rank])
        chain = running[number]
        with seeded(chain.stream, done % levels, recipe.starts.device):
            own = _advance(chain, number, plan, state, deadline)
        if context.replay_log is not None and chain.optimizer.step_count < plan.steps:
            own["snapshot"] = chain.snapshot()
        state = _joined(context, state, own)
        context.report("sampling", (done + 1) / total, {"log_likelihood": state.fits[-1]})
        return state

    given = [plan.chains, plan.steps, plan.draws, rate]
    return context.loop("minibatches", lambda: MinibatchState(_room(recipe, plan)), level, given)


def require_room(target: ModulePosterior, draws: int) -> None:
    """Refuse a run whose chain and draws cannot fit."""
    memory.require(
        (draws + _WORKING_COPIES) * target.dim * target.space.like.element_size(),
        target.device,
        f"a chain and {draws} draws of {target.dim:,} weights. Freeze some layers, or train with "
        "optim.Langevin, whose SampledModel can keep its draws in a folder.",
    )


def _room(recipe: Recipe, plan: MinibatchPlan) -> Named:
    target, count = recipe.loss.target, plan.chains * plan.draws
    like = target.space.like
    shapes = {site.name: site.shape for site in target.space.sites} | statistic_shapes(target.head)
    return {name: like.new_zeros(count, *shape) for name, shape in shapes.items()}


def _advance(
    chain: Chain, number: int, plan: MinibatchPlan, state: MinibatchState, deadline: float
) -> dict[str, Any]:
    """One level of a chain, whose draws go into their places. A late run keeps one at least."""
    optimizer, fits, places, late = chain.optimizer, [], [], False
    due = optimizer.draw_steps(plan.draws)
    for fit in chain.steps(min(_LEVEL_STEPS, plan.steps - optimizer.step_count)):
        fits.append(fit)
        step = optimizer.step_count
        late = step < plan.steps and time.monotonic() > deadline
        if step in due or (late and not state.kept and step < due[0]):
            places.append(sum(earlier < step for earlier in due) * plan.chains + number)
            for name, values in chain.draw().items():
                state.draws[name][places[-1]] = values[0]
        if late:
            break
    ended = late or optimizer.step_count == plan.steps
    return {
        "fit": float(torch.stack(fits).nanmean()),
        "steps": len(fits),
        "places": places,
        "rejected": optimizer.rejections().total if ended else 0,
        "late": late,
        "snapshot": None,
    }


def _joined(context: RunContext, state: MinibatchState, own: dict[str, Any]) -> MinibatchState:
    """The state after a level, with what every rank has made in it."""
    draws, stats = state.draws, context.path.stats
    if context.ranks.size > 1:
        own = own | {"draws": {name: values[own["places"]] for name, values in draws.items()}}
    parts = context.ranks.gather("level", own)
    for part in parts:
        for name, values in part.get("draws", {}).items():
            draws[name][part["places"]] = values.to(draws[name].device)
    stats.evaluations += sum(part["steps"] for part in parts)
    return replace(
        state,
        kept=sorted(state.kept + [place for part in parts for place in part["places"]]),
        snapshots=[part["snapshot"] for part in parts],
        fits=[*state.fits, sum(part["fit"] for part in parts) / len(parts)],
        evaluations=[*state.evaluations, stats.evaluations],
        rejected=state.rejected + sum(part["rejected"] for part in parts),
        late=any(part["late"] for part in parts),
    )
