"""Annealed importance sampling.

Each run starts at a draw x from the reference, with weight w = 1. At each level j it multiplies w
by p_βⱼ(x) / p_βⱼ₋₁(x), and then moves x by a kernel that leaves p_βⱼ invariant. The runs are
independent, and their mean weight estimates Z.

Neal (1998), Annealed importance sampling, https://arxiv.org/abs/physics/9803008
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from torchtemper.annealing.checks import annealing_faults
from torchtemper.annealing.pilot import Plan, make_plan
from torchtemper.annealing.step import anneal, begin, evidence, support_row
from torchtemper.batch.samplers import BatchAnnealing
from torchtemper.engine.context import RunContext
from torchtemper.engine.sampler import Row, one_start_each
from torchtemper.evaluation.evaluator import Compile
from torchtemper.kernels.base import Kernel
from torchtemper.paths.base import Path
from torchtemper.paths.population import Population
from torchtemper.paths.schedules import Schedule, TunedSchedule, as_schedule
from torchtemper.result import Result
from torchtemper.samplers.ais.shards import anneal_shard, begin_shard
from torchtemper.samplers.base import CheckedSampler
from torchtemper.serialization.records import record
from torchtemper.stats.weights import spreads
from torchtemper.targets.base import Target
from torchtemper.utils import checks


@record("ais")
@dataclass(frozen=True, eq=False)
class _State:
    """`plan.betas` repeats 1 for each continued draw; `kept` maps β to `[z, log_weights]`."""

    plan: Plan
    population: Population
    level: int
    final_draws: list[Tensor]
    kept: dict[float, list[Tensor]]


class AIS(CheckedSampler[_State]):
    """Annealed importance sampling: independent runs from the prior to the posterior.

    A run starts at a draw x from the reference, with weight 1. At each level it multiplies its
    weight by the ratio of the new density to the last one at x, and then moves x by the kernel. All
    tuning is frozen before the runs start, so their mean weight is an unbiased estimate of Z.

    In the call, `n` is the number of runs. Start points stand for independent draws from the
    reference. The result's `details` hold `"pareto_k"`, `"log_weight_variance"`,
    `"weight_variance"` (of the weights scaled to a mean of 1) and `"W"`, the log of 1 plus that.

    Neal (1998), *Annealed importance sampling*, https://arxiv.org/abs/physics/9803008

    Args:
        target, path: As in `Sampler`.
        kernel: As in `Sampler`, but `MicrocanonicalHMC` replaces `HMC` as the default on a single
            problem with four or more coordinates, none of them discrete.
        schedule: The levels: a `TunedSchedule` (the default), an `AdaptiveSchedule`, or a sequence
            of β that rises to 1, such as `geometric_schedule(200)`.
        draws_per_run: Above 1, each run goes on as a Markov chain at β = 1 to give this many draws.
            They share its weight, and count as one point in standard errors.
        keep: Values of β, between 0 and 1, at which to keep a result in `result.levels`, or True
            for all levels.
        check_mass, compile, progress: As in `Sampler`.

    Example:
        >>> import math, torch
        >>> from torchtemper import Posterior
        >>> target = Posterior(torch.distributions.Normal(0.0, 1.0), lambda x: -0.5 * x**2)
        >>> result = AIS(target)(1024, seed=0)
        >>> bool(abs(result.log_z + 0.5 * math.log(2)) < 3 * result.log_z_se)
        True
    """

    _independent = True
    _microcanonical = True

    def __init__(
        self,
        target: Target,
        *,
        kernel: Kernel | None = None,
        path: Path | None = None,
        schedule: Schedule | None = None,
        draws_per_run: int = 1,
        keep: bool | Sequence[float] = False,
        check_mass: bool = True,
        compile: Compile = "auto",
        progress: bool = True,
    ) -> None:
        super().__init__(
            target,
            kernel=kernel,
            path=path,
            check_mass=check_mass,
            compile=compile,
            progress=progress,
        )
        self.schedule = as_schedule(TunedSchedule() if schedule is None else schedule)
        self.draws_per_run = checks.whole("draws_per_run", draws_per_run)
        self._keep_all = keep is True
        self._keep = (
            set() if isinstance(keep, bool) else {checks.fraction("Each of keep", b) for b in keep}
        )

    def _on_batch(self) -> BatchAnnealing:
        unused = {"draws_per_run": self.draws_per_run > 1, "keep": self._keep_all or self._keep}
        return BatchAnnealing(self, self.schedule, unused)

    def _begin(self, context: RunContext, n: int, start: Tensor | None) -> _State:
        one_start_each(n, start)
        own, kept = -(-n // context.ranks.size), self.draws_per_run + len(self._keep)
        context.reserve(own, n * kept)
        population = (begin_shard if context.ranks.size > 1 else begin)(context, n, start)
        plan = make_plan(context, self.schedule, n)
        if self._keep_all:
            context.reserve(0, n * (kept + len(plan.betas) - 2))
        betas = sorted({*plan.betas, *(beta for beta in self._keep if beta < plan.betas[-1])})
        betas += [1.0] * (self.draws_per_run - 1) * (betas[-1] == 1)
        return _State(replace(plan, betas=betas), population, 0, [], {})

    def _advance(self, context: RunContext, state: _State) -> tuple[_State, Row]:
        previous, beta = state.plan.betas[state.level : state.level + 2]
        population, tuning = state.population, state.plan.table.at(beta)
        context.path.executor.levels_left = len(state.plan.betas) - state.level - 2
        if context.ranks.size > 1:
            population, row = anneal_shard(context, population, previous, beta, tuning)
            if state.level + 2 == len(state.plan.betas):  # the gradients need not be gathered
                bare = replace(population.particles, gradient=None, term_gradients=None)
                population = population.moved_to(bare)
        else:
            level = anneal(context, population, beta, tuning, observables=_with_spreads)
            population, row = level.population, level.row()
            row |= support_row(context.path, population, previous)
        z, log_weights = population.particles.z, population.log_weights
        state = replace(state, population=population, level=state.level + 1)
        if beta == 1:
            state = replace(state, final_draws=[*state.final_draws, z])
        elif self._keep_all or beta in self._keep:
            state = replace(state, kept={**state.kept, beta: [z, log_weights]})
        return state, {"beta": beta, **row}

    def _regrouped(self, state: _State, change: Callable[[Any], Any]) -> _State:
        runs = state.population.particles, state.population.log_weights
        runs, final_draws, kept = change((runs, state.final_draws, state.kept))
        return replace(state, population=Population.of(*runs), final_draws=final_draws, kept=kept)

    def _share_done(self, state: _State) -> float:
        return state.level / (len(state.plan.betas) - 1)

    def _result(
        self, context: RunContext, state: _State, history: dict[str, list[float]]
    ) -> Result:
        population = state.population
        draws = state.final_draws or [population.particles.z]
        result = self._weigh_runs(draws, population.log_weights, state.plan.betas[state.level])
        result.levels = {
            beta: self._weigh_runs([z], w, beta) for beta, (z, w) in state.kept.items()
        }
        result.warnings += annealing_faults(context, population, history, state.plan)
        return result


def _with_spreads(population: Population) -> dict[str, Tensor]:
    return evidence(population) | spreads(population.log_weights)
