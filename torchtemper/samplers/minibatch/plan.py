"""How a budget of minibatch gradients is shared among trials and chains."""

import math
from dataclasses import dataclass

from torchtemper.nn.forward.batch_norm import sampled_norms
from torchtemper.nn.module import ModulePosterior
from torchtemper.optim.schedule import default_chains
from torchtemper.utils.budgets import parallel_width

LEAST_BUDGET = 100
"""Gradients, with fewer of which no rate can be found and no network fitted."""

_BATCH_ROWS = 128
_USUAL_STEPS, _USUAL_BATCHES = 5000, 32  # what trains a few networks on so many batches of data
_STEP_RANGE = (4000, 200_000)  # by default
_LEAST_DRAWS, _FEW_DRAWS, _MOST_DRAWS = 4, 8, 32  # more predict hardly any better
_STEPS_A_PASS, _CHECKING_PASSES = 3, 4  # so the passes that draws make take a tenth of the time
_STATISTICS_ROWS, _STATISTICS_BATCHES = 1024, 32  # rows that fix a mean to 3% of its spread
_KEPT_ELEMENTS = 12_500_000  # in the draws on a CPU: 50 MB of float32
_LEAST_DRAWS_A_CHAIN = 2
_STEPS_A_DRAW = 2  # at least, so that all the draws come after the burn-in
_TRIAL_SHARE, _TRIAL_RANGE = 0.03, (6, 200)  # of the budget, and steps, for each rate that is tried


@dataclass(frozen=True)
class MinibatchPlan:
    """The `chains` of a run, each of so many `steps` and `draws`."""

    chains: int
    steps: int
    draws: int


def batch_rows(target: ModulePosterior) -> int:
    """The loader's batch size, unless that is a single row, which batch norm cannot normalise."""
    rows = target.batch_size
    if rows is None or (rows == 1 and sampled_norms(target.head)):
        rows = _BATCH_ROWS
    return min(rows, target.n_rows)


def default_budget(target: ModulePosterior, ranks: int) -> int:
    """More steps but fewer epochs for more data. Ranks beyond the chains add chains as long."""
    batches = target.n_rows / batch_rows(target)
    steps = round(_USUAL_STEPS * math.sqrt(batches / _USUAL_BATCHES))
    steps = max(_STEP_RANGE[0], min(_STEP_RANGE[1], steps))
    chains = default_chains(steps, target.n_rows)
    return steps * ranks * math.ceil(chains / ranks) // chains


def trial_steps(budget: int) -> int:
    return max(_TRIAL_RANGE[0], min(_TRIAL_RANGE[1], round(_TRIAL_SHARE * budget)))


def statistics_batches(target: ModulePosterior) -> int:
    """How many batches a draw's batch-norm statistics take, if it has any."""
    wanted = min(_STATISTICS_ROWS, target.n_rows) // batch_rows(target)
    return max(1, min(_STATISTICS_BATCHES, wanted)) * bool(sampled_norms(target.head))


def default_draws(target: ModulePosterior, budget: int) -> int:
    """Fewer of a large network, and of a short run, whose steps they would outweigh."""
    fitting = max(_FEW_DRAWS, _KEPT_ELEMENTS * parallel_width(target.device) // target.dim)
    affordable = budget // (_STEPS_A_PASS * (_CHECKING_PASSES + statistics_batches(target)))
    return max(_LEAST_DRAWS, min(_MOST_DRAWS, fitting, affordable))


def make_plan(
    target: ModulePosterior, budget: int, draws: int, starts: int, ranks: int
) -> MinibatchPlan:
    """A chain for each of the `starts` at least, and as many for each rank."""
    chains = ranks * max(default_chains(budget // ranks, target.n_rows), math.ceil(starts / ranks))
    steps = max(_STEPS_A_DRAW, budget // chains)
    each = max(_LEAST_DRAWS_A_CHAIN, round(draws / chains))
    return MinibatchPlan(chains, steps, min(each, steps // _STEPS_A_DRAW))
