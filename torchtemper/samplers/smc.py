"""Sequential Monte Carlo by adaptive tempering.

Draw n particles from the reference. At each level, choose the next β so that the step keeps a set
share of the effective sample size, multiply each weight by the ratio of the new density to the old,
resample if the weights have grown uneven, and move every particle with an invariant kernel. The
mean weight estimates Z.

Del Moral, Doucet and Jasra (2006), Sequential Monte Carlo samplers,
https://doi.org/10.1111/j.1467-9868.2006.00553.x
"""

from dataclasses import dataclass, field, replace
from typing import Literal

from torch import Tensor

from torchtemper import diagnostics
from torchtemper.annealing.checks import annealing_faults
from torchtemper.annealing.pilot import Plan, explore, make_plan, pilot_size
from torchtemper.annealing.step import RESAMPLE_BELOW, anneal, begin, evidence, support_row
from torchtemper.batch.samplers import BatchAnnealing
from torchtemper.diagnostics.mass import MassCheck
from torchtemper.engine.context import RunContext
from torchtemper.engine.sampler import Row, one_start_each
from torchtemper.engine.start import Earlier, full_run_note
from torchtemper.evaluation.evaluator import Compile
from torchtemper.families.mixture import Mixture
from torchtemper.kernels.base import Kernel
from torchtemper.paths.base import Path
from torchtemper.paths.population import Population
from torchtemper.paths.schedules import AdaptiveSchedule, Schedule, as_schedule
from torchtemper.paths.tempered import GeometricPath
from torchtemper.result import Result
from torchtemper.samplers.base import CheckedSampler
from torchtemper.search.restart import RestartPath, restart_sampler
from torchtemper.serialization.records import record
from torchtemper.stats.pareto import pareto_k
from torchtemper.targets.base import Target
from torchtemper.utils import checks

_THRESHOLDS = {"never": 0.0, "adaptive": RESAMPLE_BELOW, "always": 1.0}


@record("smc")
@dataclass(frozen=True, eq=False)
class SMCState:
    """With an adaptive schedule, `plan.betas` are only the pilot's.

    Attributes:
        fit: The reference of a run that goes on from an earlier result.
    """

    plan: Plan
    population: Population
    beta: float = 0.0
    level: int = 0
    fit: Mixture | None = None
    notes: list[str] = field(default_factory=list)


class SMC(CheckedSampler[SMCState]):
    """Sequential Monte Carlo: particles that are reweighted, resampled and moved at each level.

    The kernel is tuned in a pilot and then frozen. Standard errors come from the one run, by
    counting the particles that descend from one first draw as one point.

    In the call, `n` is the number of particles. Start points stand for independent draws from the
    reference. Given an earlier `Result` as `start`, it anneals from a fit to that, unless the
    posterior has moved far or gained a mode. The result's `details` hold `"pareto_k"`, and
    `"families"`, the effective number of first draws that still have descendants.

    Del Moral, Doucet and Jasra (2006), *Sequential Monte Carlo samplers*,
    https://doi.org/10.1111/j.1467-9868.2006.00553.x

    Args:
        target, kernel, path: As in `Sampler`.
        schedule: The levels: an `AdaptiveSchedule` (the default), a `TunedSchedule`, or a sequence
            of β that rises to 1.
        resample: When to resample: `"adaptive"` (once the effective sample size falls to half of
            `n`), `"always"`, `"never"`, or a share of `n` in place of that half.
        moves: Kernel steps at each level. By default, as many as the pilot's particles needed to
            mix.
        check_mass, compile, progress: As in `Sampler`.
    """

    _goes_on = True

    def __init__(
        self,
        target: Target,
        *,
        kernel: Kernel | None = None,
        path: Path | None = None,
        schedule: Schedule | None = None,
        resample: Literal["adaptive", "always", "never"] | float = "adaptive",
        moves: int | None = None,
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
        self.schedule = as_schedule(AdaptiveSchedule() if schedule is None else schedule)
        if isinstance(resample, str):
            self._threshold = _THRESHOLDS[checks.one_of("resample", resample, list(_THRESHOLDS))]
        else:
            self._threshold = checks.fraction("resample", resample)
        self.moves = None if moves is None else checks.whole("moves", moves)

    def _begin(self, context: RunContext, n: int, start: Tensor | None) -> SMCState:
        one_start_each(n, start)
        context.reserve(n)
        population = begin(context, n, start)
        if isinstance(self.schedule, AdaptiveSchedule):
            pilot = explore(
                context,
                pilot_size(n),
                AdaptiveSchedule(min(0.7, self.schedule.ess), self.schedule.max_levels),
            )
            plan = Plan(pilot.betas, pilot.table, pilot.estimates)
        else:
            plan = make_plan(context, self.schedule, n)
        return SMCState(plan, population)

    def _earlier(self, result: Result) -> Earlier:
        earlier = super()._earlier(result)
        if type(self.path) is not GeometricPath:
            raise ValueError("A result as start sets the path, which then cannot be given too.")
        return earlier

    def _go_on(self, context: RunContext, n: int, earlier: Earlier) -> SMCState:
        context.reserve(n)
        made = restart_sampler(context, earlier, self.kernel, pilot_size(n))
        if isinstance(made, str):
            return replace(self._begin(context, n, None), notes=[full_run_note(made)])
        plan = make_plan(made.context, self.schedule, n, made.run)
        notes = ["Annealed from a fit to the earlier result."]
        return SMCState(plan, begin(made.context, n), fit=made.fit, notes=notes)

    def _check_mass(self, context: RunContext, state: SMCState, result: Result) -> MassCheck:
        """A run from a fit has searched for modes already."""
        return MassCheck() if state.fit else super()._check_mass(context, state, result)

    def _own_path(self, state: SMCState) -> Path | None:
        return None if state.fit is None else RestartPath(state.fit)

    def _advance(self, context: RunContext, state: SMCState) -> tuple[SMCState, Row]:
        population, table = state.population, state.plan.table
        if isinstance(self.schedule, AdaptiveSchedule):
            beta = self.schedule.next_beta(
                context.path, population.particles, population.log_weights, state.beta
            )
        else:
            beta = state.plan.betas[state.level + 1]
        moves = self.moves or table.moves_at(beta)
        context.path.executor.levels_left = sum(later > beta for later in state.plan.betas)
        level = anneal(context, population, beta, table.at(beta), moves, self._threshold, evidence)
        row = {"beta": beta, **level.row(), "moves": moves, "resampled": level.resampled}
        row |= support_row(context.path, level.population, state.beta)
        return replace(state, population=level.population, beta=beta, level=state.level + 1), row

    def _on_batch(self) -> BatchAnnealing:
        return BatchAnnealing(self, self.schedule, {}, self._threshold, self.moves)

    def _share_done(self, state: SMCState) -> float:
        limit = self.schedule.max_levels if isinstance(self.schedule, AdaptiveSchedule) else None
        if state.beta == 1 or state.level == limit:
            return 1.0
        return sum(beta < state.beta for beta in state.plan.betas) / (len(state.plan.betas) + 1)

    def _result(
        self, context: RunContext, state: SMCState, history: dict[str, list[float]]
    ) -> Result:
        population, n = state.population, len(state.population)
        log_weights, k = population.log_weights, pareto_k(population.log_weights)
        result = self._assemble(
            population.particles.z,
            log_weights,
            log_z=population.log_z,
            log_z_se=population.log_z_se,
            groups=population.ancestors,
            beta=state.beta,
            details={"families": population.families, "pareto_k": k},
        )
        result.notes += state.notes
        result.warnings += self._poor_step(log_weights.new_tensor(history.get("ess", [n])), n)
        result.warnings += diagnostics.heavy_tail(k, log_weights)
        if any(history.get("resampled", [])):
            result.warnings += diagnostics.collapsed_ancestry(population.families, n)
        result.warnings += annealing_faults(context, population, history, state.plan)
        return result

    def _poor_step(self, sizes: Tensor, n: int) -> list[str]:
        """Resampling hides a poor step, so the least of the levels' ESS is what counts."""
        if not isinstance(self.schedule, AdaptiveSchedule) or sizes.argmin() > 0:
            return diagnostics.low_ess(sizes.min(), n)
        # The first step keeps a set share of the draws that have any likelihood.
        return diagnostics.low_ess(sizes[0], n, float(sizes[0]) / self.schedule.ess)
