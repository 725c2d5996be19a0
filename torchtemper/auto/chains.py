"""Where log Z is out of reach, run Markov chains, which can still predict."""

import math

import torch
from torch import Tensor

from torchtemper.auto.exploring import Findings
from torchtemper.auto.job import Job
from torchtemper.kernels.hamiltonian import HMC
from torchtemper.paths.particles import Particles
from torchtemper.samplers.chains import ChainReport, report_chains
from torchtemper.walks.warmup import warm_up

_LONG_TRAJECTORY = 128
_KEPT_STEPS = 32

_Chains = tuple[Particles, list[Tensor]]


def run_chains(job: Job, found: Findings) -> ChainReport:
    """Spend up to a quarter of the budget, from where annealing ended or else from the peaks."""
    survey, walker = found.pilot.survey, found.pilot.walker
    start = survey.population.particles.z
    if found.peaks is not None and not found.pilot.finished:
        ranked = found.peaks.z[found.peaks.log_density.argsort(descending=True)]
        start = ranked[torch.arange(len(start), device=start.device) % (len(ranked) // 2)]
    tuning, allowance = survey.table.tunings[-1], min(job.left, job.budget // 4)
    if job.smooth:
        steps = max(8, min(_LONG_TRAJECTORY, allowance // (64 * len(start))))
        walker = job.walker(walker.path, HMC(steps=steps))
        tuning = {**tuning, "steps": float(steps)}
    walker = job.staged(walker, "warming up")
    particles = walker.path.evaluate(start, 1.0, walker.kernel.needs_gradient)

    weights = torch.full_like(particles.beta, 1 / len(particles))
    tuning, before = walker.kernel.calibrate(walker.path, tuning, particles, weights), job.spent
    particles = walker.move(particles, tuning).particles
    moves = max(2, allowance // (job.spent - before))
    particles, tuning = warm_up(walker, particles, tuning, moves // 2)
    thin, walker = math.ceil(moves / 2 / _KEPT_STEPS), job.staged(walker, "sampling")
    kept = max(1, moves // 2 // thin)

    def step(state: _Chains, done: int) -> _Chains | None:
        if done == kept:
            return None
        move = walker.move(state[0], tuning, thin)
        walker.report("sampling", (done + 1) / kept, {"acceptance": move.acceptance.mean()})
        return move.particles, [*state[1], move.particles.z]

    draws = walker.loop("chains", lambda: (particles, []), step, [kept, thin])[1]
    job.notes.append(f"Ran {len(start)} Markov chains for {moves} steps, half of them as warm-up.")
    return report_chains(torch.stack(draws), len(draws) * len(start))
