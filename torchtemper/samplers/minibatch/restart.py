"""Go on from the last draw of each earlier chain, at the earlier rate, for a much shorter run."""

import math
from dataclasses import replace

from torchtemper.diagnostics.drift import moved_far
from torchtemper.engine.context import RunContext
from torchtemper.engine.start import MOVED_FAR, REFIT_PARTS, Earlier
from torchtemper.result import Result
from torchtemper.samplers.minibatch import report
from torchtemper.samplers.minibatch.chain import Recipe
from torchtemper.samplers.minibatch.plan import make_plan
from torchtemper.samplers.minibatch.run import run_chains


def go_on(
    context: RunContext, recipe: Recipe, earlier: Earlier, budget: int, draws: int, deadline: float
) -> Result | str:
    """The result, or why there must be a full run, which is what `budget` is for."""
    target, details, ranks = recipe.loss.target, earlier.result.details, context.ranks.size
    if "rate" not in details or ("cool" in details) != (recipe.temperature is None):
        return "that was not sampled in the same way"
    if recipe.loss.held_out:
        return "the rows that are held out must be new to the weights"
    if isinstance(starts := earlier.chain_starts(count := int(details.get("chains", 1))), str):
        return starts
    recipe, rate = replace(recipe, starts=starts), float(details["rate"])
    plan = make_plan(target, math.ceil(budget / REFIT_PARTS), draws, count, ranks)
    state = run_chains(context, recipe, plan, rate, deadline)
    result = report.result_of(recipe, plan, rate, state, "sample")
    result.notes.insert(0, "Went on from the earlier result.")
    if state.late:  # there is no time for another
        return result
    before, after = (
        {name: x[-count:].to(starts) for name, x in each.samples.items()}
        for each in (earlier.result, result)
    )
    return MOVED_FAR if moved_far(target, before, after) else result
