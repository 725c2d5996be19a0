"""Anneal a group of problems at once, each on its own levels and with its own tuning.

A pilot of SMC measures each path and tunes the kernel along it. The runs that count then follow
frozen levels. Both use `reweight` and `move`, as one problem does.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtemper.annealing.step import move, reweight
from torchtemper.batch.path import BatchPath, next_betas
from torchtemper.batch.students import SLOTS
from torchtemper.engine.context import RunContext
from torchtemper.kernels.base import Tuning
from torchtemper.kernels.defaults import walk_steps
from torchtemper.kernels.hamiltonian import HMC
from torchtemper.paths.particles import Particles
from torchtemper.paths.population import Arrival
from torchtemper.paths.schedules import AdaptiveSchedule, TunedSchedule
from torchtemper.serialization.records import map_records
from torchtemper.stats.resampling import systematic
from torchtemper.stats.weights import discrepancy, effective_size, log_mean_exp, normalize
from torchtemper.utils.portable import cholesky
from torchtemper.utils.precision import to_device, to_float64, to_like
from torchtemper.utils.trees import select

_MOST_KNOTS = 200
_PILOT_ESS, _PILOT_MOVES = 0.6, 3
_MOST_CORRELATION = 0.9  # of the log likelihood over one move; a pilot cannot measure more
_MOST_MOVES = 8
_UNDERSTATED = 1.5  # the variance of short steps, over what a pilot's long ones predict


@dataclass(frozen=True, eq=False)
class Pilot:
    """What a pilot found at each problem's knots, which are `[problems, knots]` and start at 0.

    Attributes:
        lengths: Of the step to each knot, as `TunedSchedule` measures them.
        correlations: Of the log likelihood over one move.
        step_sizes, factors: The kernel's step size, and the lower factor of its inverse mass.
        draws: `[problems, n, dim]` coordinates at the last knot.
    """

    betas: Tensor
    lengths: Tensor
    correlations: Tensor
    step_sizes: Tensor
    factors: Tensor
    draws: Tensor


@dataclass(frozen=True, eq=False)
class Runs:
    """Each problem's weighted draws, with the `ancestors` and `log_z_se` of `Population`."""

    z: Tensor
    log_weights: Tensor
    ancestors: Tensor
    log_z_se: Tensor
    least_ess: Tensor


def pilot_size(dim: int) -> int:
    """Enough particles to see every direction of the mass."""
    return SLOTS * min(8, max(2, math.ceil(2 * dim / SLOTS)))


def first_draws(context: RunContext, n: int) -> Tensor:
    """`[problems, n, dim]` draws from the reference.

    One of several components must have shares that `Students.draw` gave, and `n` whole slots.
    """
    path = _path(context)
    if path.reference is None:
        return path.draw(len(path) * n).unflatten(0, (len(path), n))
    return path.reference.draw(-(-n // SLOTS), context.generator)[0][:, :n]


def explore(context: RunContext, n: int) -> Pilot:
    """Adaptive SMC with `n` particles for each problem. One that has no weight stays at β = 0."""
    whole, kernel = _path(context), context.kernel
    z = first_draws(context, n)
    count, dim = len(whole), z.shape[2]
    runs = Arrival.of(whole.evaluate(z.flatten(0, 1), 0.0, kernel.needs_gradient))
    factor = torch.eye(dim, device=z.device).to(z).repeat(count, 1, 1)
    if "factor" in (first := kernel.initial_tuning(z)) or "scale" in first:
        factor = z.std(1).nan_to_num(1.0).diag_embed()
    size = first["step_size"].repeat(count) if kernel.adapts else z.new_ones(count)
    beta, live, draws = z.new_zeros(count), torch.arange(count, device=z.device), z.clone()
    knots = [(beta, beta, beta, size, factor)]
    going = runs.particles.terms[:, 1].view(count, n).amax(1) > -math.inf
    while len(knots) <= _MOST_KNOTS and going.any():
        context, runs, live = _still(context, runs, live, going)
        beta, _, _, size, factor = (x[live] for x in knots[-1])
        slopes = runs.particles.terms[:, 1].view(-1, n)
        beta = next_betas(torch.zeros_like(slopes), slopes, beta, _PILOT_ESS)
        runs, increments = _reweight(context, runs, beta)
        possible = torch.zeros_like(increments).where(increments > -math.inf, -math.inf)
        length = discrepancy(possible, increments).sqrt().to(beta)
        runs = Arrival.of(_picked(runs, systematic(normalize(increments), n, context.generator)))
        for number in range(_PILOT_MOVES):
            if number == 1 and ("factor" in first or "scale" in first):  # copies have parted
                factor = _fit_mass(runs.particles, factor, "factor" in first)
            before = runs.particles.terms[:, 1].view(-1, n)
            runs, acceptance = _move(context, runs, size, factor, 1)
            if kernel.adapts:
                wanted = 0.8 if kernel.needs_gradient else 0.35
                size = (size * (2 * (acceptance.mean(1) - wanted)).exp()).clamp(max=2.5)
        correlation = _correlation(before, runs.particles.terms[:, 1].view(-1, n))
        old = knots[-1][0], 0 * knots[0][1], *knots[-1][2:]
        new = beta, length, correlation, size, factor
        knots.append(tuple(x.index_copy(0, live, y) for x, y in zip(old, new, strict=True)))  # type: ignore[arg-type]
        draws[live], going = runs.particles.z.view(-1, n, dim), beta < 1
        context.report("pilot", 0.0, {"beta": beta.min()})
    return Pilot(*(torch.stack(column, 1) for column in zip(*knots, strict=True)), draws)  # type: ignore[call-arg]


def levels_for(pilot: Pilot, schedule: AdaptiveSchedule | TunedSchedule | list[float]) -> Tensor:
    """Each problem's β from 0 to 1, filled up with ones: `[problems, levels + 1]`."""
    if isinstance(schedule, list):
        return pilot.betas.new_tensor(schedule).expand(len(pilot.betas), -1)
    if isinstance(schedule, AdaptiveSchedule):
        distance = pilot.lengths.cumsum(1)
        counts = distance[:, -1:] / math.sqrt(-math.log(schedule.ess))
    else:  # correlated steps add more variance than their own
        slowness = (1 + pilot.correlations) / (1 - pilot.correlations)
        distance = (pilot.lengths * slowness.sqrt()).cumsum(1)
        counts = _UNDERSTATED * distance[:, -1:].square() / schedule.variance
    counts = counts.nan_to_num(1.0).ceil().clamp(1, schedule.max_levels)
    if isinstance(schedule, TunedSchedule) and schedule.levels:
        counts = torch.full_like(counts, schedule.levels)
    shares = torch.arange(int(counts.max()) + 1, device=counts.device) / counts
    marks = shares * distance[:, -1:]
    upper = torch.searchsorted(distance, marks).clamp(max=distance.shape[1] - 1)
    (near, far), (low, high) = (
        (x.gather(1, (upper - 1).clamp(min=0)), x.gather(1, upper)) for x in (distance, pilot.betas)
    )
    part = ((marks - near) / (far - near)).nan_to_num(0.0)
    # Length grows evenly in log β, except over a first step that starts at 0.
    return torch.where(low > 0, low * (high / low) ** part, high * part).where(shares < 1, 1.0)


def anneal(
    context: RunContext,
    pilot: Pilot,
    betas: Tensor,
    z: Tensor,
    resample_below: float = 0.0,
    moves: int | None = 1,
    span: tuple[float, float] = (0.0, 1.0),
) -> Runs:
    """Take `[problems, n, dim]` draws of each first level through `betas`, which may also fall.

    With `moves` None, a level has as many as the pilot's particles needed to mix. The progress
    that it reports covers `span`.
    """
    (count, n, dim), ends = z.shape, betas[:, -1]
    start = betas[:, 0].repeat_interleave(n)
    runs = Arrival.of(context.path.evaluate(z.flatten(0, 1), start, context.kernel.needs_gradient))
    log_weights = wide(z.new_zeros(count, n))
    gains, floor, least = log_weights.clone(), log_weights[:, 0].clone(), log_weights[:, 0] + n
    places, z = torch.arange(n, device=z.device), z.clone()
    ancestors, live = places.repeat(count, 1), torch.arange(count, device=z.device)
    last_levels = (betas != ends[:, None]).sum(1)
    endings = set(last_levels.tolist())
    for level in range(1, max(endings) + 1):
        beta = betas[live, level]
        runs, increments = _reweight(context, runs, beta)
        log_weights[live] = weights = log_weights[live] + increments
        least[live] = least[live].minimum(ess := effective_size(weights))
        if resample_below:
            due = (ess <= resample_below * n * (1 + 1e-9))[:, None]
            gained = (normalize(weights) - 1 / n).where(due, 0.0)
            gains[live] = gains[live].scatter_add(1, ancestors[live], gained)
            floor[live] += gained.square().sum(1)
            picks = systematic(normalize(weights).where(due, 1.0), n, context.generator)
            picks = picks.where(due, places)
            runs, ancestors[live] = (
                Arrival.of(_picked(runs, picks)),
                ancestors[live].gather(1, picks),
            )
            log_weights[live] = log_mean_exp(weights)[:, None].where(due, weights)
        knot = live, (pilot.betas[live] < beta[:, None]).sum(1).clamp(max=pilot.betas.shape[1] - 1)
        times = moves or _moves_to_mix(pilot.correlations[knot])
        runs = _move(context, runs, pilot.step_sizes[knot], pilot.factors[knot], times)[0]
        if level in endings:
            z[live] = runs.particles.z.view(-1, n, dim)
            context, runs, live = _still(context, runs, live, last_levels[live] > level)
        context.report("run", span[0] + (span[1] - span[0]) * level / max(endings))
    gained = normalize(log_weights) - 1 / n
    variance = gains.scatter_add(1, ancestors, gained).square().sum(1)
    variance = variance.maximum(floor + gained.square().sum(1)) * n / (n - 1)
    return Runs(z, log_weights, ancestors, variance.sqrt(), least)


def only(context: RunContext, pilot: Pilot, some: Tensor) -> tuple[RunContext, Pilot]:
    """The context and the pilot of some of the problems."""
    return replace(context, path=_path(context)[some]), map_records(lambda x: x[some], pilot)


def wide(values: Tensor) -> Tensor:
    """In float64, where the device has it."""
    return to_device(values, values.device, torch.float64)


def _path(context: RunContext) -> BatchPath:
    assert isinstance(context.path, BatchPath)
    return context.path


def _still(
    context: RunContext, runs: Arrival, live: Tensor, going: Tensor
) -> tuple[RunContext, Arrival, Tensor]:
    """Drop the problems that are not `going`."""
    particles = runs.particles[going.repeat_interleave(len(runs.particles) // len(live))]
    return replace(context, path=_path(context)[going]), Arrival.of(particles), live[going]


def _reweight(context: RunContext, runs: Arrival, beta: Tensor) -> tuple[Arrival, Tensor]:
    each = beta.repeat_interleave(len(runs.particles) // len(beta))
    runs, increments = reweight(context.path, runs, each)
    return runs, to_device(increments, beta.device).view(len(beta), -1)


def _picked(runs: Arrival, picks: Tensor) -> Particles:
    firsts = torch.arange(0, picks.numel(), picks.shape[1], device=picks.device)
    return runs.particles[(picks + firsts[:, None]).flatten()]


def _move(
    context: RunContext, runs: Arrival, size: Tensor, factor: Tensor, moves: int
) -> tuple[Arrival, Tensor]:
    """The problems share a number of leapfrog steps, which gives most of them a quarter turn."""
    kernel = context.kernel
    tuning: Tuning = kernel.initial_tuning(size)
    if kernel.adapts:
        each = size.repeat_interleave(len(runs.particles) // len(size))
        tuning = {"step_size": each, "factor": factor}
        if isinstance(kernel, HMC):
            needed = math.pi / 2 / float(size.sort().values[len(size) // 4])
            tuning["steps"] = float(kernel.steps or min(kernel.max_steps, math.ceil(needed)))
        else:
            moves *= walk_steps(factor.shape[1])
    runs, acceptance = move(context, runs, tuning, moves)
    return runs, acceptance.view(len(size), -1)


def _moves_to_mix(correlations: Tensor) -> int:
    """Enough to bring a typical correlation down to 0.2."""
    typical = max(0.2, float(correlations.mean()))
    return min(_MOST_MOVES, math.ceil(math.log(0.2) / math.log(typical)))


def _correlation(before: Tensor, after: Tensor) -> Tensor:
    spread = before.var(1) + after.var(1)
    return (1 - (after - before).var(1) / spread).nan_to_num(0.0).clamp(0, _MOST_CORRELATION)


def _fit_mass(particles: Particles, old: Tensor, dense: bool) -> Tensor:
    """As `metric.fit`, for each problem: the covariance, or its mean with the gradients' inverse.

    For a normal density that geometric mean is exact from any `dim` + 1 points.
    """
    root = to_float64(old)
    eye = torch.eye(root.shape[1], dtype=root.dtype, device=root.device)

    def spread(rows: Tensor, ridge: float) -> Tensor:
        rows = rows - rows.mean(1, keepdim=True)
        matrix = rows.mT @ rows / rows.shape[1]
        return (matrix if dense else matrix * eye) + ridge * len(eye) / rows.shape[1] * eye

    z = to_float64(particles.z).view(len(old), -1, len(eye))
    whitened = torch.linalg.solve_triangular(root.mT, z, upper=True, left=False)
    new, failed = cholesky(spread(whitened, 1.0 if particles.gradient is None else 0.5))
    if particles.gradient is not None:
        forces = spread(to_float64(particles.gradient).view_as(z) @ root, 0.5)
        stiffness = new.mT @ forces @ new
        values, axes = torch.linalg.eigh(select(stiffness.isfinite().all((1, 2)), stiffness, eye))
        new = new @ axes * values.clamp(0.1, 1e12)[:, None] ** -0.25
        new, failed = cholesky(new @ new.mT)
    return to_like(select(failed, root, root @ new), old)
