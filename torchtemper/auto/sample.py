"""`sample`: the entry point that chooses and tunes the methods itself."""

import time
from contextlib import nullcontext
from dataclasses import replace

import torch

from torchtemper.auto.batch import sample_batch
from torchtemper.auto.budget import LEAST_BUDGET, default_budget
from torchtemper.auto.call import SampleCall
from torchtemper.auto.estimators.langevin import suits_ensemble
from torchtemper.auto.estimators.minibatches import (
    Limits,
    lean_path,
    sample_minibatches,
    suits_minibatches,
)
from torchtemper.auto.feasibility import may_be_out_of_reach
from torchtemper.auto.loop import Evidence, solve
from torchtemper.auto.restart import solve_from
from torchtemper.auto.results import without_log_z
from torchtemper.auto.timing import budget_within, checks_within
from torchtemper.distributed import Group
from torchtemper.engine.assembly import announce
from torchtemper.engine.run_io import Callback, CheckpointLike, RunIO
from torchtemper.engine.start import Earlier, start_coordinates
from torchtemper.evaluation.evaluator import Compile
from torchtemper.nn.module import ModulePosterior
from torchtemper.paths.base import Path
from torchtemper.paths.tempered import GeometricPath
from torchtemper.result import Result, pack_result, unpack_result
from torchtemper.samplers.minibatch import plan
from torchtemper.targets.base import Target
from torchtemper.targets.batch import PosteriorBatch
from torchtemper.utils import checks
from torchtemper.utils.randomness import seeded
from torchtemper.utils.scopes import plain_mode
from torchtemper.utils.trees import Points

_LEAST_NETWORK_BUDGET = 1000  # a hundred passes over the data for each network of an ensemble


def sample(
    target: Target,
    *,
    seed: int | None = None,
    evidence: Evidence = "auto",
    start: Points | Result = None,
    tolerance: float = 0.05,
    ess: float | None = None,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    compile: Compile = "auto",
    progress: bool = True,
    checkpoint: CheckpointLike = None,
    callback: Callback = None,
    group: Group = None,
) -> Result:
    """Draw weighted posterior samples and estimate log Z, with nothing to tune.

    It looks for the posterior's modes by annealing and optimisation, and fits a reference density
    to them. It then estimates from fresh draws, by importance sampling, bridging or SMC, and
    compares its estimates for signs of missed mass. `result.summary()` tells what it did.

    A network that is too large for that, or has too many rows, is sampled on minibatches. Those
    draws are approximate and usually cool: good for prediction, but not the Bayesian posterior.

    Args:
        target: The model: a `Posterior`, `Density`, `ModulePosterior` or other `Target`.
        seed: Fixes every bit of the result. By default one is drawn from PyTorch's global
            generator, so that `torch.manual_seed` fixes it.
        evidence: Whether to estimate log Z. `"auto"` does where the budget can reach it, and
            otherwise spends the budget on draws for prediction. True makes a full attempt even for
            a large network. False gives draws only.
        start: A batch of points to explore from as well, such as known modes or
            `ModulePosterior.trained()`, in the form that the likelihood gets. Or an earlier
            `Result` of the same parameters to go on from, after new rows or a changed prior. That
            costs far less than a new run, and turns into one if the posterior has moved far.
        tolerance: The standard error of log Z to reach, in nats.
        ess: An effective sample size to reach as well. By default only `tolerance` counts.
        max_evaluations: The budget, in evaluations of the likelihood at one point; a last step may
            overrun it a little. At least 10,000, or 1,000 for a `ModulePosterior`. By default from
            200,000 to 20 million, fewer for a costlier likelihood. On minibatches it counts those:
            at least 100, and by default from 4,000.
        max_seconds: Roughly the most time to take; by default there is no limit. It is turned into
            a budget by timing a few steps. With `max_evaluations=int(result.details["budget"])` in
            its place, the same seed repeats the run.
        compile: Whether to compile the density. `"auto"` decides from the size of the problem.
        progress: Show a bar on a terminal, or write a line now and then to a log.
        checkpoint, callback, group: As in `Sampler.forward`.

    Returns:
        A `Result`. If log Z was wanted but is out of reach, its `log_z_se` is infinite, the draws
        come from Markov chains, and a warning says so. For a `PosteriorBatch` it is a
        `BatchResult`, and `tolerance`, `ess` and `max_evaluations` apply to each problem.

    Example:
        >>> import math
        >>> from torchtemper import Posterior
        >>> target = Posterior(torch.distributions.Normal(0.0, 1.0), lambda x: -x**2)
        >>> result = sample(target, seed=0)
        >>> round(float(result.log_z), 2), round(-0.5 * math.log(3), 2)
        (-0.55, -0.55)
    """
    began = time.monotonic()
    checks.instance("target", target, Target, "Posterior(prior, log_likelihood)")
    run_io = RunIO("sample", target, progress, group, callback)
    if isinstance(target, PosteriorBatch):
        unused = {
            "start": start,
            "max_seconds": max_seconds,
            "compile=True": compile is True or None,
        }
        goal = tolerance, ess, max_evaluations
        return sample_batch(target, run_io, *goal, seed, checkpoint, unused)  # type: ignore[return-value]
    with run_io.watching(), plain_mode(target.device):
        checks.one_of("compile", compile, [True, False, "auto"])
        checks.one_of("evidence", evidence, [True, False, "auto"])
        tolerance = checks.positive("tolerance", tolerance)
        ess = None if ess is None else checks.positive("ess", ess)
        if max_seconds is not None:
            max_seconds = checks.positive("max_seconds", max_seconds)
        lean = suits_minibatches(target, evidence)
        if max_evaluations is not None:
            least = plan.LEAST_BUDGET if lean else _least_budget(target)
            max_evaluations = checks.whole("max_evaluations", max_evaluations, least)
        target.reread_prior()
        earlier = Earlier(target, start) if isinstance(start, Result) else None
        z = None if start is None or earlier else start_coordinates(target, start)
        # A checkpoint may hold its budget or its result already, and ranks must fail together.
        timed = max_seconds and not (lean or checkpoint or run_io.ranks.size > 1)
        with checks_within(max_seconds or 0, began) if timed else nullcontext():
            path = _bound(target, lean)
        settings = {
            "tolerance": tolerance,
            "max_evaluations": max_evaluations,
            "evidence": evidence,
            "start": earlier.mark() if earlier else z,
            "ess": ess,
            "max_seconds": max_seconds,
            "minibatches": lean,
        }
        stream, saved = run_io.open(path, settings, seed, checkpoint)
        if lean and saved is None and run_io.predates("minibatches"):  # it goes on as it began
            lean, path = False, _bound(target, False)
        if saved is not None:
            result = unpack_result(saved, target.device)
        else:
            with seeded(stream, 0, target.device) as generator:
                if lean:
                    limits = Limits(max_evaluations, max_seconds, began)
                    result, budget = sample_minibatches(
                        path, run_io, generator, earlier or z, limits, ess
                    )
                    result = without_log_z(result, budget) if evidence else result
                else:
                    budget, given = max_evaluations or default_budget(path), bool(max_evaluations)
                    call = SampleCall(
                        path, generator, run_io, compile, budget, given, tolerance, z, ess
                    ).prepared()
                    if max_seconds is not None:
                        call = _within_time(call, evidence, max_seconds, began)
                    result = (
                        solve_from(call, evidence, earlier) if earlier else solve(call, evidence)
                    )
                    budget = call.budget
            if not evidence:
                result.log_z = result.log_z_se = None
            result.warnings += _short_of_ess(ess, result)
            result.details["budget"] = result.ess.new_full((), budget, dtype=torch.int64)
            run_io.keep(lambda: pack_result(result), last=True)
    return announce(result)


def _bound(target: Target, lean: bool) -> Path:
    with seeded(0, 0, target.device):
        if lean and isinstance(target, ModulePosterior):
            return lean_path(target)
        return GeometricPath().bind(target)


def _least_budget(target: Target) -> int:
    return _LEAST_NETWORK_BUDGET if isinstance(target, ModulePosterior) else LEAST_BUDGET


def _within_time(call: SampleCall, evidence: Evidence, seconds: float, began: float) -> SampleCall:
    ensemble = suits_ensemble(call) and (
        not evidence or evidence == "auto" and may_be_out_of_reach(call.target)
    )
    budget, least = budget_within(call, seconds, ensemble, began), _least_budget(call.target)
    if budget < least:
        raise ValueError(
            f"max_seconds={seconds:g} leaves time for about {max(0, budget):,} evaluations of this "
            f"target, after checking and compiling it, and sample needs {least:,}. Allow more time."
        )
    budget = min(budget, call.budget) if call.budget_is_given else budget
    return replace(call, budget=budget, budget_is_given=True)


def _short_of_ess(ess: float | None, result: Result) -> list[str]:
    if ess is None or result.ess >= ess:
        return []
    needed = result.evaluations * ess / float(result.ess)
    return [
        f"The run ended with an effective sample size of {result.ess:.0f}, short of the "
        f"{ess:.0f} asked for. At this rate it needs about {needed:.0e} evaluations."
    ]
