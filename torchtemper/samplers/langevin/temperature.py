"""Choose a temperature: heat the chains step by step, and score each step on held-out rows."""

import math
from dataclasses import dataclass, field, replace

from torch import Tensor

from torchtemper.engine.context import RunContext
from torchtemper.nn.module import ModulePosterior
from torchtemper.samplers.langevin.chains import Chains, Conditions, advance
from torchtemper.samplers.langevin.density import row_scores
from torchtemper.samplers.langevin.plan import EnsemblePlan
from torchtemper.samplers.langevin.rows import RowSplit
from torchtemper.serialization.records import record
from torchtemper.targets.base import Target

TEMPERATURES = (0.01, 0.03, 0.1, 0.3, 1.0)

_PARTS = 5  # one row in this many is held out
_LEAST_HELD_OUT, _MOST_HELD_OUT = 10, 4096  # fewer would choose by chance, and more no better
_SCORED_DRAWS = 16  # of each chain, from a temperature's last level
_CLEAR_GAIN = 0.02  # nats a row; no tie, though it may come from one row that a cold fit misses
_LONGER_STEPS = 10  # times the final energy variance, since all temperatures share the bias


@record("langevin_search")
@dataclass(frozen=True, eq=False)
class _Search:
    """The `chains` now, and as they were at the `best` temperature so far, with its scores."""

    chains: Chains
    best_chains: Chains
    best: float = TEMPERATURES[0]
    best_rows: Tensor | None = None
    scores: list[float] = field(default_factory=list)


def rows_to_hold_out(target: Target) -> int:
    if not isinstance(target, ModulePosterior) or target.n_rows < _LEAST_HELD_OUT * _PARTS:
        raise ValueError(
            'temperature="auto" holds out rows, so it needs a ModulePosterior with '
            f"{_LEAST_HELD_OUT * _PARTS} or more. Give the temperature as a number."
        )
    return min(_MOST_HELD_OUT, target.n_rows // _PARTS)


def best_temperature(
    context: RunContext, plan: EnsemblePlan, coldest: Chains
) -> tuple[Chains, float, list[float]]:
    """The chains at the chosen temperature, that temperature, and the log scores of all."""
    target = context.path.target
    assert isinstance(target, ModulePosterior)
    split = RowSplit(target.n_rows, rows_to_hold_out(target))
    levels = max(2, plan.warmup_levels // len(TEMPERATURES))
    total, stride = levels * len(TEMPERATURES), math.ceil(plan.window / _SCORED_DRAWS)

    def level(search: _Search, done: int) -> _Search | None:
        if done == total:
            return None
        before, temperature = TEMPERATURES[max(0, done - 1) // levels], TEMPERATURES[done // levels]
        size = search.chains.step_size * (temperature / before) ** 0.5
        variance, last = _LONGER_STEPS * plan.energy_variance, (done + 1) % levels == 0
        conditions = Conditions(temperature, variance, split.held_out, arriving=not last)
        kept = range(stride - 1, plan.window, stride) if last else ()
        chains = replace(search.chains, step_size=size)
        chains, draws, row = advance(context, plan, chains, conditions, kept)
        search = replace(search, chains=chains)
        if last:
            each = row_scores(context, draws.flatten(0, 1), split.held_out_rows())
            search = _judged(search, temperature, each.logsumexp(0) - math.log(len(each)))
        context.report("choosing a temperature", (done + 1) / total, row)
        return search

    given = [levels, plan.window]
    search = context.loop("temperatures", lambda: _Search(coldest, coldest), level, given)
    return search.best_chains, search.best, search.scores


def _judged(search: _Search, temperature: float, rows: Tensor) -> _Search:
    """Scores within a standard error tie. The Bayesian posterior then wins, or else the colder."""
    search = replace(search, scores=[*search.scores, float(rows.mean())])
    if search.best_rows is not None:
        gains = rows - search.best_rows
        margin = (gains.std() / len(gains) ** 0.5).nan_to_num(0.0).clamp(max=_CLEAR_GAIN)
        if gains.mean() < (-margin if temperature == 1 else margin):
            return search
    return replace(search, best_chains=search.chains, best=temperature, best_rows=rows)
