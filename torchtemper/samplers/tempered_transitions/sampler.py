"""Tempered transitions.

A chain anneals from the target down to a low β and back, and accepts the end point with probability
min(1, the product of the weights of the two halves). Each half is a run of AIS or of LIS.

Section 7 of Neal (1998), Annealed importance sampling, https://arxiv.org/abs/physics/9803008
Section 5.2 of Neal (2005), Estimating ratios of normalizing constants using linked importance
sampling, https://arxiv.org/abs/math/0511216
"""

import math
from collections.abc import Sequence, Sized
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchtemper import diagnostics
from torchtemper.annealing.chains import chain_row, chains_at, chains_from, count_chains
from torchtemper.annealing.linked_pilot import overlapping_stages, tune_links
from torchtemper.annealing.pilot import PilotRun, explore, make_plan, pilot_size
from torchtemper.annealing.two_way import join
from torchtemper.annealing.walk import Arrival, WalkPlan
from torchtemper.engine.context import RunContext
from torchtemper.engine.sampler import Row
from torchtemper.evaluation.evaluator import Compile
from torchtemper.kernels.base import Kernel
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.paths.population import Population
from torchtemper.paths.schedules import AdaptiveSchedule, Schedule, TunedSchedule, as_schedule
from torchtemper.result import Result
from torchtemper.samplers.base import CheckedSampler
from torchtemper.samplers.tempered_transitions.transition import transition
from torchtemper.serialization.records import record
from torchtemper.stats.bridge import grouped_error, influence
from torchtemper.stats.chains import batch_labels
from torchtemper.stats.pareto import pareto_k
from torchtemper.stats.weights import effective_size, log_mean_exp
from torchtemper.targets.base import Target
from torchtemper.utils import checks
from torchtemper.utils.precision import to_device

# Acceptances for a given cost peak when each half's log factor has about this variance.
_VARIANCE = 2.5
_LEAST_ACCEPTANCE = 0.02
_MOST_EXCESS = 16  # times the rungs that perfect moves would need; more do not find a rare mode
_FEW_RUNGS = 256  # take seconds, and so are always allowed

Rungs = AdaptiveSchedule | TunedSchedule | list[float] | None


@record("tempered_transitions")
@dataclass(frozen=True, eq=False)
class _State:
    """`draws` is `[steps, chains, dim]`, and its first `filled` steps are filled.

    `halves` has `[up, down]` for each transition that reached β = 0, and `levels` has each
    transition's `Transition.levels` under its β.
    """

    ladders: list[WalkPlan]
    estimates: list[list[float]]
    particles: Particles
    draws: Tensor
    n: int
    filled: int
    halves: list[list[Tensor]]
    levels: dict[float, list[list[Tensor]]]
    from_pilot: bool = False


class TemperedTransitions(CheckedSampler[_State]):
    """Markov chains that change mode by annealing to a low β and back, accepted as one move.

    The walk is accepted with the product of the importance weights of its two halves, or 1 if that
    is more. If it reaches β = 0, it turns on a fresh draw from the reference, and log Z is
    estimated from the two halves as in `bridged`. Otherwise there is no log Z. The kernel must have
    a reversal (`Kernel.reversed`). Without start points, the chains begin where a short annealing
    run ends.

    In the call, `n` is the number of draws to keep. The result's `details` hold `"chains"` and
    `"r_hat"`, and with a log Z the bounds and one-way estimates of `bridged`. `result.levels` has
    weighted draws at the lowest β of each ladder. There `details["log_ratio"]` estimates log(Z_β /
    Z₁), as do `"log_ratio_up"` and `"log_ratio_down"` from each half of the walks.

    Section 7 of Neal (1998), *Annealed importance sampling*, https://arxiv.org/abs/physics/9803008

    Section 5.2 of Neal (2005), for the linked form, https://arxiv.org/abs/math/0511216

    Args:
        target, kernel, path: As in `Sampler`.
        ladders: A list of schedules, of which each transition takes one at random. A sequence of β,
            such as `[0.1, 0.3, 1]`, turns at its own first value, which may be above 0. By default,
            one tuned ladder down to 0.
        linked: Run a short chain at each rung, as `LIS` does. Neighbours then need only overlap.
        moves: Kernel steps at each rung. By default 1 or, if `linked`, a pilot's choice.
        every: The draws kept for each transition. One plain kernel step comes before each.
        chains: The number of chains. By default one for each start point, or else one for every 16
            draws, from 8 to 256.
        warmup: The transitions made before draws are kept. Raise it if the start points are not
            posterior draws.
        keep: Further values of β at which to keep a result, or True for all rungs.
        check_mass, compile, progress: As in `Sampler`.

    Example:
        >>> from torchtemper import Posterior
        >>> target = Posterior(torch.distributions.Normal(0.0, 1.0), lambda x: -0.5 * x**2)
        >>> result = TemperedTransitions(target)(1024, seed=0)
        >>> bool(abs(result.log_z + 0.5 * math.log(2)) < 3 * result.log_z_se)
        True
    """

    def __init__(
        self,
        target: Target,
        *,
        kernel: Kernel | None = None,
        path: Path | None = None,
        ladders: Sequence[Schedule] | None = None,
        linked: bool = False,
        moves: int | None = None,
        every: int = 4,
        chains: int | None = None,
        warmup: int = 1,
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
        self.ladders: list[Rungs] = [None] if ladders is None else _as_ladders(ladders)
        self.linked = checks.one_of("linked", linked, [True, False])
        self.moves = None if moves is None else checks.whole("moves", moves)
        self.every, self.warmup = checks.whole("every", every), checks.whole("warmup", warmup, 0)
        self.chains = None if chains is None else checks.whole("chains", chains)
        self._keep_all = keep is True
        wanted = () if isinstance(keep, bool) else keep
        self._keep = {checks.fraction("Each of keep", beta) for beta in wanted}
        lowest = min(rungs[0] if isinstance(rungs, list) else 0 for rungs in self.ladders)
        if min(self._keep, default=1) < lowest:
            raise ValueError(f"keep has {min(self._keep)}, but no ladder goes below {lowest}.")

    def _begin(self, context: RunContext, n: int, start: Tensor | None) -> _State:
        context.kernel.reversed()  # a kernel that has no reversal is refused before the pilots
        chains = count_chains(self.chains, 4 * n, start)
        context.reserve(max(chains, pilot_size(n)), n)
        particles = None if start is None else chains_at(context, start, chains)
        # A pilot well larger than the batch leaves the chains' starts nearly independent.
        pilot = explore(context, pilot_size(n) if start is not None else max(256, 4 * chains))
        if particles is None:
            particles = chains_from(context, pilot, chains)
        plans = [self._walk_plan(context, rungs, pilot) for rungs in self.ladders]
        particles = self._warm_up(context, plans, particles)
        draws = particles.z.new_zeros(math.ceil(n / chains), *particles.z.shape)
        return _State(plans, pilot.estimates, particles, draws, n, 0, [], {}, start is None)

    def _warm_up(self, context: RunContext, plans: list[WalkPlan], start: Particles) -> Particles:
        def step(particles: Particles, done: int) -> Particles | None:
            if done == self.warmup:
                return None
            particles = transition(context, _pick(plans, context), particles).move.particles
            particles = context.move(particles, plans[0].tunings[-1], self.every).particles
            context.report("warm-up", (done + 1) / self.warmup)
            return particles

        return context.loop("transitions", lambda: start, step, len(start))

    def _walk_plan(self, context: RunContext, rungs: Rungs, pilot: PilotRun) -> WalkPlan:
        if rungs is None and self.linked:
            rungs = overlapping_stages(pilot)
        if not isinstance(rungs, list):
            schedule = rungs or self._default_schedule(pilot)
            first_round = pilot if isinstance(schedule, TunedSchedule) else None
            rungs = make_plan(context, schedule, len(pilot.population), first_round).betas
        betas = sorted({*rungs, 1.0, *(beta for beta in self._keep if beta > rungs[0])})
        if not self.linked:
            moves = [(self.moves or 1) * (0 < beta < 1) for beta in betas]
            return replace(WalkPlan.annealed(betas, pilot.table), moves=moves)
        # The pilot's particles end at β = 1, so the links are tuned on the way up.
        runs = Arrival.of(context.path.shift(pilot.population.particles[:512], 1.0)[0])
        start = Population.of(runs.particles, runs.log_weights)
        up, _ = tune_links(
            context, betas[::-1], pilot.table, start, self.moves, "optimal", _VARIANCE
        )
        return up.reversed()

    def _default_schedule(self, pilot: PilotRun) -> TunedSchedule:
        """The default kernel mixes within a mode, so a far greater need comes from a rare one."""
        schedule = TunedSchedule(variance=_VARIANCE * (self.moves or 1))
        if self.kernel is not None:
            return schedule
        least = sum(pilot.completed().lengths) ** 2 / schedule.variance
        most = max(_FEW_RUNGS, math.ceil(_MOST_EXCESS * least))
        return replace(schedule, max_levels=min(schedule.max_levels, most))

    def _advance(self, context: RunContext, state: _State) -> tuple[_State, Row]:
        plan = _pick(state.ladders, context)
        turns = {other.betas[0] for other in state.ladders}
        keep = set(plan.betas[:-1]) if self._keep_all else turns | self._keep
        made = transition(context, plan, state.particles, keep)
        particles, filled = made.move.particles, min(len(state.draws), state.filled + self.every)
        for step in range(state.filled, filled):
            particles = context.move(particles, plan.tunings[-1]).particles
            state.draws[step] = particles.z  # beyond what the old state counts as filled
        row = chain_row(context.path, state.particles, particles, made.move.acceptance)
        row |= {"lowest_beta": plan.betas[0], "rungs": len(plan)}
        halves = state.halves + [[made.up, made.down]] * (plan.betas[0] == 0)
        levels = {beta: [*state.levels.get(beta, []), new] for beta, new in made.levels.items()}
        return replace(
            state, particles=particles, filled=filled, halves=halves, levels=state.levels | levels
        ), row

    def _share_done(self, state: _State) -> float:
        return state.filled / len(state.draws)

    def _result(
        self, context: RunContext, state: _State, history: dict[str, list[float]]
    ) -> Result:
        draws, device = state.draws[: state.filled], self.target.device
        # Chains that began at nearly independent posterior draws need only mix by transitions.
        every = self.every if state.from_pilot else 1
        excused = state.from_pilot and self._excuses_r_hat(len(state.particles))
        result = self._chain_result(
            context, draws, state.particles, state.n, history, every, excused
        )
        result.warnings += _seldom_accepted(history.get("acceptance", []))
        result.levels = {
            beta: self._level(beta, state.levels[beta]) for beta in sorted(state.levels)
        }
        if not state.halves:
            return result
        up, down = (torch.cat(column) for column in zip(*state.halves, strict=True))
        groups = batch_labels(len(state.halves), len(state.particles), device).flatten()
        joined = join(down, up, groups, groups, "optimal")
        result.details |= {name: to_device(value, device) for name, value in joined.details.items()}
        result.warnings += joined.warnings
        if joined.log_z is not None and joined.log_z_se is not None:
            result.log_z = to_device(joined.log_z, device)
            result.log_z_se = to_device(joined.log_z_se, device)
            result.warnings += diagnostics.pilot_disagrees(
                state.estimates, joined.log_z, joined.log_z_se
            )
        for level in result.levels.values():
            level.warnings += _lost_mass(down, level.beta)
        return result

    def _level(self, beta: float, visits: list[list[Tensor]]) -> Result:
        """One rung's draws from both halves of the walks, and log Z_β/Z₁ by each and by both."""
        z_up, up, z_down, down = (torch.cat(column) for column in zip(*visits, strict=True))
        groups = batch_labels(len(visits), len(visits[0][0]), z_up.device).flatten()
        both, details = torch.cat([up, down]), {}
        for name, values in {"log_ratio": both, "log_ratio_up": up, "log_ratio_down": down}.items():
            labels = groups.repeat(len(values) // len(groups))
            details[name] = log_mean_exp(values)
            details[f"{name}_se"] = grouped_error(influence(values), labels)
        alive = bool(both.max() > -math.inf)
        level = self._assemble(
            torch.cat([z_up, z_down]),
            both if alive else torch.zeros_like(both),
            ess=effective_size(torch.logaddexp(up, down)).nan_to_num(0.0),
            groups=groups.repeat(2),
            beta=beta,
            details=details,
        )
        level.warnings += diagnostics.low_ess(level.ess, len(up))
        level.warnings += diagnostics.heavy_tail(pareto_k(up), up)
        return level


def _as_ladders(ladders: Sequence[Schedule]) -> list[Rungs]:
    """Schedules that keep their own first β."""
    if not isinstance(ladders, Sequence) or not ladders or isinstance(ladders[0], float | int):
        raise TypeError(
            f"ladders must be a list of schedules, such as [[0.1, 0.3, 1.0]], not {ladders!r}."
        )
    found: list[Rungs] = []
    for given in ladders:
        rungs = as_schedule(given)
        if isinstance(rungs, list) and isinstance(given, Sized) and len(rungs) > len(given):
            rungs = rungs[1:]
            if len(rungs) < 2:
                raise ValueError("A ladder needs a rung below beta = 1.")
        found.append(rungs)
    return found


def _pick(plans: list[WalkPlan], context: RunContext) -> WalkPlan:
    """One ladder for the whole batch. Given these choices the chains are still independent."""
    generator = context.generator
    return plans[int(torch.randint(len(plans), (), generator=generator, device=generator.device))]


def _seldom_accepted(acceptance: list[float]) -> list[str]:
    if sum(acceptance) >= _LEAST_ACCEPTANCE * len(acceptance):
        return []
    return [
        f"Only {sum(acceptance) / len(acceptance):.2%} of the tempered transitions were accepted, "
        "so each chain has kept to the mode it began in. Use more rungs or more moves."
    ]


def _lost_mass(down: Tensor, beta: float) -> list[str]:
    """A way down that ends at weight zero began where no way up can arrive."""
    if down.min() > -math.inf:
        return []
    return [
        "The path loses its support on the way up: its low rungs have mass that the target has "
        f"not. If beta = {beta:.3g} is among them, its ratio is too low and its draws are partial."
    ]
