"""Where log Z is out of reach, run Markov chains, which can still predict."""

import math
from dataclasses import replace

import torch

from torchtemper.annealing.warmup import warm_up
from torchtemper.auto.chains import Chains
from torchtemper.auto.explore.findings import Findings
from torchtemper.diagnostics.chains import report_chains
from torchtemper.engine.assembly import assemble
from torchtemper.kernels.hamiltonian import HMC, divergences
from torchtemper.paths.tempered import GeometricPath
from torchtemper.result import Result
from torchtemper.utils.precision import to_float64

_BUDGET_PARTS = 4  # chains that have not mixed by then will not do so in the rest
_LEAPFROG_RANGE = (8, 128)  # steps; long trajectories travel furthest for a gradient
_LEAST_MOVES = 64  # that the trajectories' length must leave room for, warm-up included
_KEPT_STEPS = 32  # of each chain: enough for R-hat, and closer ones would add little


def run_chains(found: Findings) -> Result:
    """Spend up to a quarter of the budget, from where annealing ended or else from the optima."""
    call, pilot = found.call, found.pilot.run
    start, tuning, kernel = pilot.population.particles.z, pilot.table.tunings[-1], None
    if found.optima is not None and not found.pilot.finished:
        ranked = found.optima.z[found.optima.log_density.argsort(descending=True)]
        start = ranked[torch.arange(len(start), device=start.device) % (len(ranked) // 2)]
    allowance = call.left if call.ess else min(call.left, call.budget // _BUDGET_PARTS)
    if call.smooth:
        least, most = _LEAPFROG_RANGE
        steps = max(least, min(most, allowance // (_LEAST_MOVES * len(start))))
        kernel, tuning = HMC(steps=steps), {**tuning, "steps": float(steps)}
    path = found.pilot.context.path if found.pilot.context else call.bind(GeometricPath(), True)
    context = call.context(path, kernel, "warming up")
    particles = path.evaluate(start, 1.0, context.kernel.needs_gradient)
    tuning, before = Chains(particles, tuning).calibrated(context).tuning, call.spent
    particles = context.move(particles, tuning).particles
    moves = max(2, allowance // (call.spent - before))
    chains = Chains(*warm_up(context, particles, tuning, moves // 2))

    thin, context = math.ceil(moves / 2 / _KEPT_STEPS), replace(context, label="sampling")
    kept = max(1, moves // 2 // thin)
    chains = chains.run(
        context, kept, lambda move: (move.particles.z, divergences(move)), thin=thin, planned=kept
    )
    draws, flags = zip(*chains.kept, strict=True)
    report = report_chains(torch.stack(draws), len(draws) * len(start))
    if all(each is not None for each in flags):
        report.details["diverging"] = torch.cat(flags)
    z, equal = report.z, to_float64(torch.zeros_like(report.z[:, 0]))
    result = assemble(
        call.target,
        "sample",
        found.symmetry.unfold(z, call.generator),
        equal,
        ess=report.ess,
        groups=report.groups,
        details=report.details,
    )
    result.warnings += report.warnings
    result.notes += [f"Ran {len(start)} Markov chains for {moves} steps, half of them as warm-up."]
    return result
