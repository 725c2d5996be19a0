"""Bring the chains from their starts to the posterior, and choose a temperature if asked."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchtemper.engine.context import RunContext
from torchtemper.nn.module import ModulePosterior
from torchtemper.samplers.langevin.chains import Chains, Conditions, advance
from torchtemper.samplers.langevin.density import row_scores
from torchtemper.samplers.langevin.plan import EnsemblePlan
from torchtemper.samplers.langevin.rows import RowSplit
from torchtemper.samplers.langevin.starts import chains_at_prior_scale, starting_points
from torchtemper.samplers.langevin.temperature import (
    TEMPERATURES,
    best_temperature,
    rows_to_hold_out,
)
from torchtemper.serialization.records import map_records, record

_FIRST_ENERGY_VARIANCE = 0.1  # long steps, and their bias, do no harm on the way in
_COMPARED_ROWS = 1024
_LAG = 0.25  # in log likelihood for each row, beyond what overfitting explains
_MOST_OVERFITTING = 0.5  # of one row, which a normal model gains by fitting it exactly


@record("langevin_warm")
@dataclass(frozen=True, eq=False)
class WarmupState:
    """Chains at a `temperature`.

    Attributes:
        scores: The held-out log score of each of `TEMPERATURES`, if they were tried.
        restarted: How many chains lagged far behind, and were moved to others.
    """

    chains: Chains
    temperature: float
    scores: list[float] = field(default_factory=list)
    restarted: int = 0


def warm_up(
    context: RunContext, plan: EnsemblePlan, temperature: float | None, start: Tensor | None
) -> WarmupState:
    """Tuned chains. A `temperature` of None is chosen, in place of half the warm-up."""
    target = context.path.target
    held_out = rows_to_hold_out(target) if temperature is None else 0
    z, first = starting_points(context, plan, start, held_out), temperature or TEMPERATURES[0]
    warm = WarmupState(chains_at_prior_scale(context, z, first), first)
    levels = plan.warmup_levels
    if temperature is None:
        warm = WarmupState(*best_temperature(context, plan, warm.chains))
        levels = math.ceil(levels / 2)
    return settle(context, plan, warm, levels, max(_FIRST_ENERGY_VARIANCE, plan.energy_variance))


def settle(
    context: RunContext, plan: EnsemblePlan, warm: WarmupState, levels: int, highest: float
) -> WarmupState:
    """The chains after so many levels, whose energy variance falls from `highest` to the plan's."""
    target = context.path.target

    def level(warm: WarmupState, done: int) -> WarmupState | None:
        if done == levels:
            return None
        if done == levels // 2 and isinstance(target, ModulePosterior):
            warm = _without_stragglers(context, target, warm)
        # The last level is at the final value, so that its step size can be kept.
        variance = highest * (plan.energy_variance / highest) ** ((done + 1) / levels)
        conditions = Conditions(warm.temperature, variance, arriving=done < levels // 2)
        chains, _, row = advance(context, plan, warm.chains, conditions)
        context.report("warming up", (done + 1) / levels, row)
        return replace(warm, chains=chains)

    return context.loop("ensemble warm-up", lambda: warm, level, [levels, plan.window])


def _without_stragglers(
    context: RunContext, target: ModulePosterior, warm: WarmupState
) -> WarmupState:
    """Move each chain that fits far worse than the best, as with dead units, to a good one."""
    numbers = RowSplit(target.n_rows).training_rows(0, min(_COMPARED_ROWS, target.n_rows))
    fits = row_scores(context, warm.chains.z, numbers).mean(1)
    lagging = fits < fits.max() - _LAG - min(_MOST_OVERFITTING, target.dim / target.n_rows)
    if not (count := int(lagging.sum())):
        return warm
    places = torch.arange(len(fits), device=fits.device)
    others = fits.argsort(descending=True)[(lagging.cumsum(0) - 1) % (len(fits) - count)]
    picks = others.where(lagging, places)
    return replace(warm, chains=map_records(lambda rows: rows[picks], warm.chains), restarted=count)
