"""The front door."""

import math

import torch

from torchtemper.auto.chains import run_chains
from torchtemper.auto.checking import faults_of, signs_of_missed_mass
from torchtemper.auto.estimating import Estimate, Route, estimate
from torchtemper.auto.exploring import Findings, explore_target
from torchtemper.auto.job import Job
from torchtemper.auto.routing import choose_route
from torchtemper.paths.evaluator import Compile
from torchtemper.paths.tempered import GeometricPath
from torchtemper.result import Result
from torchtemper.runtime import checks
from torchtemper.runtime.modes import plain_mode
from torchtemper.runtime.precision import deliver, wide
from torchtemper.runtime.randomness import seeded
from torchtemper.runtime.ranks import Group
from torchtemper.samplers import diagnostics
from torchtemper.samplers.assembly import announce, assemble
from torchtemper.samplers.supervisor import Callback, CheckpointLike, Supervisor
from torchtemper.stats.pareto import pareto_k
from torchtemper.targets.base import Target

_MORE_EFFORT = 4


def sample(
    target: Target,
    *,
    seed: int | None = None,
    tolerance: float = 0.05,
    max_evaluations: int | None = None,
    compile: Compile = "auto",
    progress: bool = True,
    checkpoint: CheckpointLike = None,
    callback: Callback = None,
    group: Group = None,
) -> Result:
    """Weighted posterior samples and log Z, with nothing to tune.

    It explores by annealing and optimisation, fits a reference to what it found, estimates from
    fresh draws, and checks the routes against each other. `result.summary()` tells what it did.

    Args:
        target: A `Posterior`, `Density` or `ModulePosterior`.
        seed: Fixes every bit of the result. Without it, `torch.manual_seed` does.
        tolerance: The standard error of log Z to reach.
        max_evaluations: The budget of likelihood evaluations, which a last step may overrun a
            little. By default from 200,000 to 20 million, fewer for a costlier likelihood.
        compile: Whether to compile the density. `"auto"` decides from the size of the problem.
        progress: Show a progress bar once the work has taken two seconds.
        checkpoint, callback, group: As in the call of any `Sampler`.

    Example:
        >>> from torchtemper import Posterior
        >>> target = Posterior(torch.distributions.Normal(0.0, 1.0), lambda x: -x**2)
        >>> result = sample(target, seed=0)
        >>> round(float(result.log_z), 2), round(-0.5 * math.log(3), 2)
        (-0.55, -0.55)
    """
    checks.instance("target", target, Target, "Posterior(prior, log_likelihood)")
    supervisor = Supervisor("sample", target, progress, group)
    with supervisor.watching(), plain_mode(target.device):
        checks.one_of("compile", compile, [True, False, "auto"])
        tolerance = checks.positive("tolerance", tolerance)
        if max_evaluations is not None:
            max_evaluations = checks.whole("max_evaluations", max_evaluations, 10_000)
        with seeded(0, 0, target.device):
            path = GeometricPath().bind(target)
        settings = {"tolerance": tolerance, "max_evaluations": max_evaluations}
        stream, saved = supervisor.open(path, settings, seed, checkpoint, callback)
        if saved is not None:
            result = Result._rebuilt(saved, target.device)
        else:
            with seeded(stream, 0, target.device) as generator:
                result = _finish(
                    Job(path, generator, tolerance, max_evaluations, compile, supervisor)
                )
            supervisor.keep(result._content, last=True)
        supervisor.close_bar()
    return announce(result)


def _finish(job: Job) -> Result:
    result = _solve(job)
    job.path.tally.refuse_infinity(job.target.role, job.target.space)
    result.warnings += diagnostics.model_faults(job.path)
    result.evaluations, result.notes = job.spent, job.notes
    return result


def _solve(job: Job, effort: int = 1) -> Result:
    found = explore_target(job, effort)
    spent_exploring = job.spent
    route = choose_route(job, found)
    if route is None:
        return _without_evidence(job, found)
    pooled = estimate(job, route)
    doubts = signs_of_missed_mass(job, found, route, pooled)
    if doubts and effort == 1 and job.left > 3 * _MORE_EFFORT * spent_exploring + job.spent:
        job.notes.append("The routes disagreed, so it began again with more exploring.")
        return _solve(job, _MORE_EFFORT)
    job.notes.append(
        f"Compared the routes and found {'a' if doubts else 'no'} sign of missed mass."
    )
    result = _with_evidence(job, found, route, pooled)
    result.warnings[:0] = doubts
    return result


def _with_evidence(job: Job, found: Findings, route: Route, pooled: Estimate) -> Result:
    z = pooled.z
    result = assemble(
        job.target,
        "sample",
        found.symmetry.unfold(z, job.generator),
        pooled.log_weights,
        log_z=pooled.log_z,
        log_z_se=pooled.log_z_se,
        groups=pooled.groups if any(batch.resampled for batch in pooled.batches) else None,
        details={"pareto_k": pareto_k(pooled.log_weights), "families": pooled.families},
    )
    result.history = _history(job, found)
    result.warnings += faults_of(job, route, pooled)
    first = pooled.batches[0]
    result.warnings += diagnostics.lost_precision(
        job.path, job.path.evaluate(first.z[:512], 1.0), first.log_weights[:512]
    )
    return result


def _without_evidence(job: Job, found: Findings) -> Result:
    report, survey = run_chains(job, found), found.pilot.survey
    rough = wide(report.z).new_tensor(survey.log_z[-1] if found.pilot.finished else math.nan)
    result = assemble(
        job.target,
        "sample",
        found.symmetry.unfold(report.z, job.generator),
        wide(torch.zeros_like(report.z[:, 0])),
        log_z=rough,
        log_z_se=torch.full_like(rough, math.inf),
        ess=report.ess,
        groups=report.groups,
        details=report.details,
    )
    result.history = _history(job, found)
    result.warnings.append(
        f"Log Z cannot be trusted: a budget of {job.budget:,} evaluations is too small for this "
        "target, so its standard error is given as infinite. The samples come from Markov chains "
        "and can still predict. Raise max_evaluations to estimate log Z."
    )
    result.warnings += report.warnings
    return result


def _history(job: Job, found: Findings) -> dict[str, torch.Tensor]:
    """The levels of the annealing from the prior."""
    survey = found.pilot.survey
    columns = {"beta": survey.betas[1:], "log_z": survey.log_z[1:], "step_length": survey.lengths}
    return {
        name: deliver(torch.tensor(values, dtype=torch.float64, device="cpu"), job.target.device)
        for name, values in columns.items()
    }
