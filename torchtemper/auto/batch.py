"""`sample` on a batch of problems: fit a mixture to each posterior, and weigh fresh draws from it.

In few dimensions the fit comes by Evans's chaining, which needs no gradient and no kernel. In many,
and for the problems that chaining leaves in doubt, it comes from SMC, and draws whose weights are
too uneven are annealed from the fit to the posterior.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Generator, Tensor

from torchtemper.auto.budget import LEAST_BUDGET
from torchtemper.batch import annealing
from torchtemper.batch.annealing import wide
from torchtemper.batch.modes import CLIMBS, find_modes
from torchtemper.batch.path import BatchPath, next_betas
from torchtemper.batch.result import BatchResult
from torchtemper.batch.run import Attempt, Doubt, Table, doubt, run_batch
from torchtemper.batch.students import SLOTS, Students
from torchtemper.engine.context import RunContext
from torchtemper.engine.run_io import CheckpointLike, RunIO
from torchtemper.paths.schedules import TunedSchedule
from torchtemper.stats.resampling import systematic
from torchtemper.stats.weights import log_mean_exp, normalize
from torchtemper.targets.batch import PosteriorBatch
from torchtemper.utils import checks
from torchtemper.utils.randomness import uniform

_MOST_CHAINED = 16  # dimensions; beyond them SMC with gradients finds a fit sooner
_PRIOR_SLOTS = 2  # beside the mixture's own. They bound the weights, and may find a lost mode
_ALL_SLOTS = SLOTS + _PRIOR_SLOTS
_KEPT = 256  # draws of each problem in the result
_MOST_LINKS, _MOST_STALLS = 100, 6
_CLIMBS_PER_MODE = 6  # which bounds the modes that are added to a fit
_SLIGHT = 2e-3  # of Z: a mode with less changes log Z by less than its error
_FEWEST_ESS = 50  # for a standard error that is itself good to about 15%
_OUTSIZE = 10.0  # times the mean weight; a smaller weight is no sign of a heavy tail


@dataclass(frozen=True)
class _Goal:
    """The `tolerance` and the `ess` asked for, and the most evaluations for one problem."""

    tolerance: float
    ess: float
    budget: float

    @property
    def kept(self) -> int:
        return max(_KEPT, math.ceil(1.5 * self.ess))

    @property
    def size(self) -> float:
        """The ESS that it takes."""
        return max(self.tolerance**-2, _FEWEST_ESS, 3 * self.ess)


def sample_batch(
    target: PosteriorBatch,
    run_io: RunIO,
    tolerance: float,
    ess: float | None,
    budget: int | None,
    seed: int | None,
    checkpoint: CheckpointLike,
    unused: dict[str, Any],
) -> BatchResult:
    """`sample`. The arguments in `unused` must be None."""
    if given := [name for name, value in unused.items() if value is not None]:
        raise ValueError(f"sample takes no {given[0]} for a PosteriorBatch.")
    tolerance = checks.positive("tolerance", tolerance)
    ess = None if ess is None else checks.positive("ess", ess)
    budget = None if budget is None else checks.whole("max_evaluations", budget, LEAST_BUDGET)
    goal, dim = _Goal(tolerance, ess or 0.0, budget or math.inf), target.dim

    def chaining(k: int, each: int, climbs: int) -> Attempt:
        held = (k + 1) * dim * max(2 * each * _ALL_SLOTS, goal.kept) + SLOTS * dim**2
        return Attempt(partial(_by_chaining, goal, k, each, climbs), held)

    def smc(effort: int, guided: bool) -> Attempt:
        held = dim * (8 * max(1024 * effort, goal.kept) + 64 * dim)
        return Attempt(partial(_by_smc, goal, effort, guided), held // 4)

    def plan(path: BatchPath) -> list[Attempt]:
        if dim > _MOST_CHAINED and path.gradient_support.useful:
            return [smc(1, True), smc(4, False)]
        k, each = max(1, min(8, 24 // dim)), max(16, dim**2 // 8)
        return [chaining(k, each, CLIMBS), chaining(2 * k, 8 * each, 2 * CLIMBS), smc(4, False)]

    settings: dict[str, Any] = {"tolerance": tolerance, "ess": ess, "max_evaluations": budget}
    return run_batch(target, "sample", run_io, plan, settings, seed, checkpoint, budget=budget)


def _by_chaining(goal: _Goal, k: int, each: int, climbs: int, context: RunContext) -> Table:
    path = context.path
    assert isinstance(path, BatchPath)
    fit, beta = _chain(context, path, k, each)
    if (given := path.proposal()) is not None:  # the chain still runs: an encoder keeps to one mode
        fit = fit.joined(given)
    fit, lacking = _complete(context, path, fit, each, climbs)
    weighted = partial(_weighted, path, fit, 2 * each, context.generator)
    rows = _estimate(goal, path, weighted, context.generator)
    return rows | {
        "doubt": rows["doubt"].maximum(doubt({Doubt.MISSED: lacking, Doubt.UNFINISHED: beta < 1}))
    }


def _by_smc(goal: _Goal, effort: int, guided: bool, context: RunContext) -> Table:
    path, generator, each = context.path, context.generator, 16 * effort
    assert isinstance(path, BatchPath)
    n = annealing.pilot_size(path.target.dim)
    start = path.starting_at(path.proposal() if guided else None)
    pilot = annealing.explore(replace(context, path=start), n * effort)
    fit = Students.single(pilot.draws.mean(1), pilot.factors[:, -1])
    fit = fit.refitted(fit.whiten(pilot.draws), torch.zeros_like(pilot.draws[..., 0]))
    fit, lacking = _complete(context, path, fit, each, CLIMBS * min(2, effort))
    rows = _estimate(goal, path, partial(_weighted, path, fit, 2 * each, generator), generator)
    hard = (rows["doubt"] > Doubt.NONE) & (rows["log_z"] > -math.inf)
    if len(some := (hard & (path.counts[:, 0] < goal.budget)).nonzero()[:, 0]):
        rest, reference = path[some], fit[some].draw(1, generator, 0.2)[1]
        context = replace(context, path=rest.starting_at(reference))
        second = annealing.explore(context, n * effort)
        betas = annealing.levels_for(second, TunedSchedule(variance=effort**-0.5, max_levels=500))

        def annealed(live: Tensor) -> tuple[Tensor, Tensor]:
            part, tuning = annealing.only(replace(context, listener=None), second, live)
            runs = annealing.anneal(
                part, tuning, betas[live], annealing.first_draws(part, 4 * SLOTS)
            )
            return runs.z, runs.log_weights

        again = _estimate(goal, rest, annealed, generator)
        rows = {name: values.index_copy(0, some, again[name]) for name, values in rows.items()}
    unfinished = doubt({Doubt.MISSED: lacking, Doubt.UNFINISHED: pilot.betas[:, -1] < 1})
    return rows | {"doubt": rows["doubt"].maximum(unfinished)}


def _chain(context: RunContext, path: BatchPath, k: int, each: int) -> tuple[Students, Tensor]:
    """Raise each β until the ESS halves, and refit. Returns the fits and the β that they reached.

    A β waits while its fit is poor, since a mode that few draws reach would be lost by chance.
    """
    count, n, generator = len(path), each * _ALL_SLOTS, context.generator
    z = path.draw(count * n).unflatten(0, (count, n))
    slopes, beta = path.values(z)[1], z.new_zeros(count)
    live, stalls = torch.arange(count, device=z.device), torch.zeros_like(beta)
    beta = next_betas(torch.zeros_like(slopes), slopes, beta, 0.5)
    log_weights = beta[:, None] * slopes
    fit = Students.around(z)
    if k > 1:
        picks = systematic(normalize(log_weights).nan_to_num(1.0), k, generator)
        fit = fit.split(z[live[:, None], picks])
    fit = fit.refitted(fit.whiten(z), log_weights)
    live = live[(beta < 1) & (slopes.amax(1) > -math.inf)]
    for _ in range(_MOST_LINKS):
        if not len(live):
            break
        _, base, slopes, drawn, whitened = _draw(path[live], fit[live], each, generator, 0.5)
        before = beta[live]
        after = next_betas(base + before[:, None] * slopes, slopes, before, 0.5, n / 16)
        fit = fit.put(live, drawn.refitted(whitened, base + after[:, None] * slopes))
        beta[live], stalls[live] = after, (stalls[live] + 1) * (after < 1.01 * before) * (after < 1)
        live = live[(after < 1) & (stalls[live] < _MOST_STALLS)]
        context.report("chaining", 0.5 - 0.5 * len(live) / count)
    return fit, beta


def _complete(
    context: RunContext, path: BatchPath, fit: Students, each: int, climbs: int
) -> tuple[Students, Tensor]:
    """Refit at the posterior, with any modes that the fit lacks. Also says which lack yet more."""

    def refit(fit: Students) -> tuple[Students, Tensor]:
        _, base, slopes, drawn, whitened = _draw(path, fit, each, context.generator, 0.5)
        return drawn.refitted(whitened, base + slopes), log_mean_exp(base + slopes)[:, None]

    fit, log_z = refit(fit)
    lacking = torch.zeros_like(path.problems, dtype=torch.bool)
    if path.gradient_support.useful:
        modes, heights, masses = find_modes(context, path, climbs, fit)
        for added in range(climbs // _CLIMBS_PER_MODE + 1):
            thin = heights - fit.log_prob(modes.loc) - log_z > math.log(_OUTSIZE)
            missed = masses.where(thin & (masses > log_z + math.log(_SLIGHT)), -math.inf)
            lacking = missed.amax(1) > -math.inf
            if added == climbs // _CLIMBS_PER_MODE or not lacking.any():
                break
            which = missed.argmax(1).where(lacking, heights.argmax(1))
            fit = fit.joined(modes.component(which))
            log_z = log_z.logaddexp(missed.amax(1, keepdim=True))
    return refit(fit)[0], lacking


def _draw(
    path: BatchPath, fit: Students, each: int, generator: Generator, even: float
) -> tuple[Tensor, Tensor, Tensor, Students, Tensor]:
    """Draws from the fits and the prior, with log prior/proposal and the log likelihood at each.

    Also returns the mixtures as they were drawn from, and the draws as these whiten them.
    """
    z, drawn = fit.draw(each, generator, even)
    z = torch.cat([z, path.draw(len(z) * _PRIOR_SLOTS * each).view(len(z), -1, z.shape[2])], 1)
    (log_prior, log_likelihood), whitened = path.values(z), drawn.whiten(z)
    excess = drawn.log_prob(z, whitened) - log_prior + math.log(SLOTS / _PRIOR_SLOTS)
    base = math.log(_ALL_SLOTS / _PRIOR_SLOTS) - torch.nn.functional.softplus(excess)
    return z, base.nan_to_num(-math.inf, neginf=-math.inf), log_likelihood, drawn, whitened


def _weighted(
    path: BatchPath, fit: Students, each: int, generator: Generator, live: Tensor
) -> tuple[Tensor, Tensor]:
    z, base, log_likelihood, *_ = _draw(path[live], fit[live], each, generator, 0.2)
    return z, wide(base) + wide(log_likelihood)


def _estimate(
    goal: _Goal,
    path: BatchPath,
    draw: Callable[[Tensor], tuple[Tensor, Tensor]],
    generator: Generator,
) -> Table:
    """Log Z from rounds of independent weighted draws, which go on while the goal is in reach.

    The draws that stay are a priority sample (Duffield, Lund and Thorup 2007): those with the
    largest weight over a uniform number. Raised to the next priority, their weights are unbiased.
    """
    count, like = len(path), path.target.space.like
    live, kept = torch.arange(count, device=like.device), goal.kept + 1
    z = like.new_zeros(count, kept, path.target.dim)
    log_weights = wide(like.new_full((count, kept), -math.inf))
    priorities = log_weights.clone()
    total, squares = log_weights[:, 0].clone(), log_weights[:, 0].clone()
    n, rounds = torch.zeros_like(total), 0
    while len(live):
        points, new = draw(live)
        total[live] = total[live].logaddexp(new.logsumexp(1))
        squares[live] = squares[live].logaddexp((2 * new).logsumexp(1))
        n[live], rounds = n[live] + new.shape[1], rounds + 1
        keys = new - (1 - uniform(points[..., 0], generator)).log()
        priorities[live], picks = torch.cat([priorities[live], keys], 1).topk(kept)
        log_weights[live] = torch.cat([log_weights[live], new], 1).gather(1, picks)
        z[live] = torch.cat([z[live], points], 1).take_along_dim(picks[..., None], 1)

        ess = (2 * total - squares).exp()
        error = ((1 / ess - 1 / n).clamp(min=0) * n / (n - 1)).sqrt()
        top = (log_weights.amax(1) - total).exp()
        outsize = (top * n > _OUTSIZE) & (top > 0.4 * error)
        found = {
            Doubt.IMPRECISE: ~(error <= goal.tolerance) | (ess < 3 * goal.ess),
            Doubt.UNEVEN: outsize | ~(ess >= _FEWEST_ESS),
        }
        most = max(8 * new.shape[1], 8 * goal.size)
        worth = (doubt(found) > 0) & (n < most) & (ess / n * 2 * most > goal.size)
        going = (worth & (path.counts[path.rows, 0] < goal.budget)) | (rounds < 2) & (ess > 0)
        live = live[going[live]]
    return {
        "z": z[:, :-1],
        "log_weights": log_weights[:, :-1].maximum(priorities[:, -1:]),
        "log_z": total - n.log(),
        "log_z_se": error,
        "doubt": doubt(found),
    }
