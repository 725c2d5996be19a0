"""Linked importance sampling.

At each stage a run puts its link at a random place in a Markov chain, and fills in the states
before and after it. It picks the next link from those states, in proportion to bridge / density.
Its weight is the product of the bridge sampling estimates between neighbouring chains.

Neal (2005), Estimating ratios of normalizing constants using linked importance sampling,
https://arxiv.org/abs/math/0511216
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from torchtemper import diagnostics
from torchtemper.annealing.linked_pilot import as_moves, overlapping_stages, tune_links
from torchtemper.annealing.pilot import Plan, explore, make_plan, pilot_size
from torchtemper.annealing.step import begin, no_support_error, share_moved
from torchtemper.annealing.walk import Arrival, Stage, WalkPlan, visit
from torchtemper.engine.context import RunContext
from torchtemper.engine.sampler import Row, one_start_each
from torchtemper.evaluation.evaluator import Compile
from torchtemper.kernels.base import Kernel
from torchtemper.paths.base import Path
from torchtemper.paths.schedules import Schedule, as_schedule
from torchtemper.result import Result
from torchtemper.samplers.base import CheckedSampler
from torchtemper.serialization.records import record
from torchtemper.stats.bridge import BRIDGES, Bridge
from torchtemper.stats.weights import effective_size, log_mean_exp, log_mean_se, normalize
from torchtemper.targets.base import Target
from torchtemper.utils import checks


@record("lis")
@dataclass(frozen=True, eq=False)
class LISState:
    """`level` counts the stages done. `kept` maps β to `[log_weights, *draws]`."""

    ladder: WalkPlan
    estimates: list[list[float]]
    runs: Arrival
    level: int
    kept: dict[float, list[Tensor]]


class LIS(CheckedSampler[LISState]):
    """Linked importance sampling: like `AIS`, but with a Markov chain at each of a few stages.

    Each chain shares one state, the link, with the next. A run's weight is the product of the
    bridge sampling estimates between its neighbouring chains. The mean weight is an unbiased
    estimate of Z, however poorly the kernel mixes. It beats AIS where the densities have sharp
    edges. The kernel must have a reversal (`Kernel.reversed`), as all the built-in ones do.

    In the call, `n` is the number of independent runs. Start points stand for independent draws
    from the reference. The result's `details` are those of `AIS`.

    Neal (2005), *Estimating ratios of normalizing constants using linked importance sampling*,
    https://arxiv.org/abs/math/0511216

    Args:
        target, kernel, path: As in `Sampler`.
        schedule: The stages, in any form that `AIS` takes. By default, a few that overlap well.
        moves: K, the kernel steps at each stage, whose chain then has K + 1 states. If `schedule`
            is a sequence of β, it may list one K for each stage, β = 0 included. By default a pilot
            chooses K to give the log weights a variance of about 1.
        bridge: The bridge density between stages, as in `bridge_ratio`: `"optimal"`, with each
            ratio taken from a pilot, or `"geometric"`.
        keep: Keep a result for every stage, in `result.levels`.
        keep_chains: Return all K + 1 states of each run's chain, and not one picked at random. They
            count as one point in standard errors. Only then does memory grow with K.
        check_mass, compile, progress: As in `Sampler`.

    Example:
        >>> import torch
        >>> from torchtemper import Posterior
        >>> target = Posterior(torch.distributions.Normal(0.0, 1.0), lambda x: -0.5 * x**2)
        >>> result = LIS(target)(1024, seed=0)
        >>> bool(abs(result.log_z + 0.5 * math.log(2)) < 3 * result.log_z_se)
        True
    """

    _variance = 1.0  # of log r̂, at which the pilot aims

    def __init__(
        self,
        target: Target,
        *,
        kernel: Kernel | None = None,
        path: Path | None = None,
        schedule: Schedule | None = None,
        moves: int | Sequence[int] | None = None,
        bridge: Bridge = "optimal",
        keep: bool = False,
        keep_chains: bool = False,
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
        self.schedule = None if schedule is None else as_schedule(schedule)
        self.moves, self.bridge = as_moves(moves), checks.one_of("bridge", bridge, BRIDGES)
        self.keep = checks.one_of("keep", keep, [True, False])
        self.keep_chains = checks.one_of("keep_chains", keep_chains, [True, False])
        if isinstance(self.moves, list) and (
            not isinstance(self.schedule, list) or len(self.schedule) != len(self.moves)
        ):
            raise ValueError(
                f"moves has {len(self.moves)} entries, so schedule must be a sequence of as many "
                "values of beta, 0 included."
            )

    def _plan(self, context: RunContext, n: int) -> Plan:
        """The stages and the kernel's tuning."""
        if self.schedule is not None:
            return make_plan(context, self.schedule, n)
        pilot = explore(context, pilot_size(n))
        return Plan(overlapping_stages(pilot), pilot.table, pilot.estimates)

    def _walk_plan(self, context: RunContext, n: int) -> tuple[WalkPlan, list[list[float]]]:
        """All that the pilots settle, and their estimates of log Z."""
        context.kernel.reversed()  # a kernel that has no reversal is refused before the pilots
        stages = self._plan(context, n)
        start = begin(context, pilot_size(n))
        plan, estimates = tune_links(
            context, stages.betas, stages.table, start, self.moves, self.bridge, self._variance
        )
        return plan, stages.estimates + estimates

    def _begin(self, context: RunContext, n: int, start: Tensor | None) -> LISState:
        one_start_each(n, start)
        context.reserve(max(n, pilot_size(n)), n)
        plan, estimates = self._walk_plan(context, n)
        kept = plan.moves if self.keep else plan.moves[-1:]
        context.reserve(n, n * (len(kept) + sum(kept) * self.keep_chains))
        first = begin(context, n, start)
        return LISState(plan, estimates, Arrival(first.particles, first.log_weights), 0, {})

    def _advance(self, context: RunContext, state: LISState) -> tuple[LISState, Row]:
        plan, level = state.ladder, state.level
        beta, moves = plan.betas[level], plan.moves[level]
        wanted = self.keep or level == len(plan) - 1
        stage = visit(context, plan, level, state.runs, wanted and self.keep_chains)
        if stage.onward.log_weights.max() == -math.inf:
            ahead = plan.betas[min(level + 1, len(plan) - 1)]
            raise no_support_error(context.path, len(stage.draw) * (moves + 1), ahead)
        latest = {beta: [stage.log_weights, *(stage.states or [stage.draw.z])]}
        weights = normalize(stage.log_weights).to(stage.draw.z)
        moved = share_moved(context.path, state.runs.particles, stage.draw, weights)
        row: Row = {
            "beta": beta,
            "moves": moves,
            "ess": effective_size(stage.log_weights),
            "acceptance": weights @ stage.acceptance,
            "moved": moved if moves else 1.0,
            "stranded": _stranded(stage, moves),
            "log_z": log_mean_exp(stage.log_weights),
            "log_z_se": log_mean_se(stage.log_weights),
        }
        kept = state.kept | latest if self.keep else latest
        return replace(state, runs=stage.onward, level=level + 1, kept=kept), row

    def _share_done(self, state: LISState) -> float:
        return state.level / len(state.ladder)

    def _result(
        self, context: RunContext, state: LISState, history: dict[str, list[float]]
    ) -> Result:
        levels = {beta: self._weigh_runs(z, w, beta) for beta, (w, *z) in state.kept.items()}
        particles, log_weights = state.runs.particles, state.runs.log_weights
        result = (
            levels.pop(max(levels)) if levels else self._weigh_runs([particles.z], log_weights, 0.0)
        )
        result.levels, betas = levels, history.get("beta", [])
        result.warnings += diagnostics.stuck_kernel(history.get("moved", []), betas)
        result.warnings += _poor_overlap(history.get("stranded", []), betas)
        result.warnings += diagnostics.lost_precision(context.path, particles, log_weights)
        if result.beta == 1:
            result.warnings += diagnostics.pilot_disagrees(
                state.estimates, log_mean_exp(log_weights), log_mean_se(log_weights)
            )
        return result


def _stranded(stage: Stage, moves: int) -> Tensor:
    """The weight of the chains that hardly touch the support of the stage before."""
    assert stage.overlap is not None
    barely = stage.overlap < min(1.0, max(0.1, 1.5 / (moves + 1)))
    return normalize(stage.log_weights) @ barely.to(stage.log_weights)


def _poor_overlap(stranded: list[float], betas: list[float]) -> list[str]:
    """Chains wholly outside the last stage's support are never made; these ones stand for them."""
    if sum(stranded) <= 0.02:
        return []
    share, beta = max(zip(stranded, betas, strict=True))
    return [
        f"The path loses its support between stages: at beta = {beta:.3g}, {share:.1%} of the "
        "chains lay almost wholly where the stage before has no density, so log Z is too low. "
        "Use more moves, more stages or a better kernel."
    ]
