"""The checks that suit any population annealed along a path."""

from torchtemper import diagnostics
from torchtemper.annealing.pilot import Plan
from torchtemper.diagnostics.funnel import unreached_funnel
from torchtemper.engine.context import RunContext
from torchtemper.paths.population import Population


def annealing_faults(
    context: RunContext, population: Population, history: dict[str, list[float]], plan: Plan
) -> list[str]:
    """Warnings of a stuck kernel, lost support or precision, and a funnel that was not entered."""
    path, betas = context.path, history.get("beta", [])
    found = diagnostics.stuck_kernel(history.get("moved", []), betas)
    lost = diagnostics.lost_support(history.get("unreachable", []))
    found += diagnostics.lost_precision(path, population.particles, population.log_weights)
    if betas[-1:] == [1]:
        found += diagnostics.pilot_disagrees(plan.estimates, population.log_z, population.log_z_se)
        found += unreached_funnel(path, population, plan.table.at(1.0), context.generator)
    return found + lost
