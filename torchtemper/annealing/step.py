"""One level of annealing: reweight, perhaps resample, then move (Neal 1998, equations 4 and 5).

Going from β to β′ multiplies each particle's weight by p_β′(z) / p_β(z), and a kernel that keeps
p_β′ invariant then moves it. `reweight` and `move` are those two halves, for every method.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import torch
from torch import Tensor

from torchtemper.engine.context import RunContext
from torchtemper.kernels.base import Tuning
from torchtemper.kernels.table import TuningTable
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.paths.population import Arrival, Population
from torchtemper.stats.chains import watched
from torchtemper.stats.weights import discrepancy, normalize
from torchtemper.utils.precision import to_float64

RESAMPLE_BELOW = 0.5
"""The share of n to which the ESS may fall. Resampling sooner adds noise and loses ancestors."""

Runs = TypeVar("Runs", Population, Arrival)
Observables = Callable[[Population], dict[str, Tensor]]


@dataclass(frozen=True, eq=False)
class Level:
    """A population after one step, and what the step was like.

    Attributes:
        ess: The effective sample size before any resampling.
        increments: The logs of the step's weight factors.
        acceptance: The kernel's weighted mean acceptance.
        moved: The weighted share of particles that changed, in the coordinate where it is least.
        figures: What else was asked to be measured on the population.
    """

    population: Population
    ess: Tensor
    increments: Tensor
    acceptance: Tensor
    moved: Tensor
    resampled: bool
    figures: dict[str, Tensor]

    def row(self) -> dict[str, Tensor | float]:
        """The step's entry in a run's history."""
        return {"ess": self.ess, "acceptance": self.acceptance, "moved": self.moved, **self.figures}


def evidence(population: Population) -> dict[str, Tensor]:
    """The estimate so far, for a history."""
    return {"log_z": population.log_z, "log_z_se": population.log_z_se}


def begin(context: RunContext, n: int, start: Tensor | None = None) -> Population:
    """A population at β = 0, drawn from the reference unless its coordinates are given."""
    z = context.path.draw(n) if start is None else like_the_reference(context.path, start)
    return Population.of(*context.path.start(z, context.kernel.needs_gradient))


def like_the_reference(path: Path, start: Tensor) -> Tensor:
    """`start`, unless its prior densities or coordinates are plainly unlike the reference's."""
    space = path.target.space

    def columns(z: Tensor) -> Tensor:
        values = torch.column_stack([space.locate(z).log_prior, watched(z)])
        return values.T.contiguous().sort().values

    given, drawn = columns(start), columns(path.draw(512))
    marks = torch.cat([given, drawn], 1)
    gaps = torch.searchsorted(given, marks) / len(start) - torch.searchsorted(drawn, marks) / 512
    repeated = bool(space.continuous) and bool((start == start[0]).all())
    if repeated or gaps.abs().max() > 0.35 + 2 / math.sqrt(len(start)):
        raise ValueError(
            "start must hold draws from the prior or reference, since the weights begin there, but "
            "these are far from that. To begin at a mode or at trained weights, use MCMC."
        )
    return start


def reweight(path: Path, runs: Runs, beta: Tensor | float) -> tuple[Runs, Tensor]:
    """The runs at `beta`, and the logs of their weight factors."""
    particles, increments = path.shift(runs.particles, beta)
    return replace(runs, particles=particles, log_weights=runs.log_weights + increments), increments


def move(context: RunContext, runs: Runs, tuning: Tuning, moves: int) -> tuple[Runs, Tensor]:
    """The runs after so many steps of the kernel, and the mean acceptance of each."""
    if not moves:
        return runs, torch.ones_like(runs.particles.beta)
    moved = context.move(runs.particles, tuning, moves)
    return replace(runs, particles=moved.particles), moved.acceptance


def reweight_population(
    path: Path, population: Population, beta: float, partial: bool = False
) -> tuple[Population, Tensor, Tensor]:
    """`reweight`, and the ESS. Some weight must be left, unless other ranks hold more runs."""
    level = population.particles.z.new_full((), beta)
    reweighted, increments, ess = path.executor.bookkeeping(path, _with_ess, population, level)
    if not partial and math.isnan(ess) and reweighted.extinct:
        raise no_support_error(path, len(population), beta)
    return reweighted, increments, ess


def _with_ess(
    path: Path, population: Population, beta: Tensor
) -> tuple[Population, Tensor, Tensor]:
    population, increments = reweight(path, population, beta)
    return population, increments, population.ess


def step_length(before: Population, increments: Tensor) -> Tensor:
    """√log(E[g²]/E[g]²) of a step's weight factors g."""
    return discrepancy(before.log_weights, increments).sqrt()


def anneal(
    context: RunContext,
    population: Population,
    beta: float,
    tuning: Tuning,
    moves: int = 1,
    resample_below: float = 0.0,
    observables: Observables | None = None,
    partial: bool = False,
) -> Level:
    """One level. The particles are resampled if the ESS falls to the share `resample_below`.

    A `partial` population is one rank's share of the runs, and may lose all its weight.
    """
    path = context.path
    population, increments, ess = reweight_population(path, population, beta, partial)
    resample = resample_below >= 1 or (
        resample_below > 0 and bool(ess <= resample_below * len(population))
    )
    if resample:
        population = population.resampled(context.generator)
    after, acceptance = move(context, population, tuning, moves)
    acceptance, moved, figures = path.executor.bookkeeping(
        path, _assess, after, population.particles, acceptance, observables
    )
    return Level(after, ess, increments, acceptance, moved, resample, figures)


def anneal_through(
    context: RunContext,
    name: str,
    betas: list[float],
    table: TuningTable,
    first: Callable[[], Sequence[Any]],
    summarize: Callable[[Sequence[Any], Level, int], Sequence[Any]],
    given: Any = None,
) -> Sequence[Any]:
    """SMC on fixed levels with frozen tuning, as a loop that a checkpoint resumes.

    Its state is a population and then figures of the caller's. `first` gives it at `betas[0]`, and
    `summarize(state, level, number)` the figures once the level of that number is done.
    """

    def step(state: Sequence[Any], done: int) -> Sequence[Any] | None:
        if (number := done + 1) == len(betas):
            return None
        beta = betas[number]
        tuning, moves = table.at(beta), table.moves_at(beta)
        level = anneal(context, state[0], beta, tuning, moves, RESAMPLE_BELOW)
        return level.population, *summarize(state, level, number)

    return context.loop(name, first, step, given)


def _assess(
    path: Path,
    after: Population,
    before: Particles,
    acceptance: Tensor,
    observables: Observables | None,
) -> tuple[Tensor, Tensor, dict[str, Tensor]]:
    weights = after.weights
    moved = share_moved(path, before, after.particles, weights)
    return (
        to_float64(weights @ acceptance),
        to_float64(moved),
        observables(after) if observables else {},
    )


def share_moved(path: Path, before: Particles, after: Particles, weights: Tensor) -> Tensor:
    """The weighted share of particles that changed, in the continuous column where it is least.

    A discrete column may rightly never change, so it counts as moved.
    """
    if not path.target.space.continuous:
        return weights.new_ones(())
    shares = (before.z != after.z).to(weights).mT @ weights
    return torch.where(path.target.space.is_discrete, 1.0, shares).min()


def support_row(path: Path, population: Population, previous: float) -> dict[str, Tensor | float]:
    """For the history: the weight that has moved to where the `previous` level has no density.

    No run can arrive with that mass, so its share of Z is lost (Neal 2005, on shifted uniforms).
    """
    if path.nested:
        return {}
    outside = path.increment(population.particles, previous) == -math.inf
    return {"unreachable": normalize(population.log_weights) @ outside.to(population.log_weights)}


def no_support_error(path: Path, count: int, beta: float) -> ValueError:
    """The error for a run in which every particle has zero density."""
    role, space = path.target.role, path.target.space
    path.stats.refuse_infinity(role, space)
    return ValueError(
        f"{role} is -inf or NaN at all {count} draws (at beta = {beta:.3g}), so no weight is left. "
        f"{path.stats.nan_report(role, space) or 'None was NaN.'} Check the function, or use a "
        "prior, a finer schedule or a larger n that reaches its support."
    )
