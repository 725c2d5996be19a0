"""What simulated and parallel tempering share: all but the rule for changing rungs."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import get_args

import torch
from torch import Generator, Tensor

from torchtemper import diagnostics
from torchtemper.annealing.chains import chains_at, count_chains
from torchtemper.annealing.pilot import explore, pilot_size
from torchtemper.annealing.step import begin, share_moved
from torchtemper.engine.context import RunContext
from torchtemper.engine.sampler import Row
from torchtemper.evaluation.evaluator import Compile
from torchtemper.kernels.base import Kernel
from torchtemper.paths.base import Path
from torchtemper.result import Result
from torchtemper.samplers.base import CheckedSampler
from torchtemper.samplers.tempering import importance as rungs
from torchtemper.samplers.tempering.importance import Draws
from torchtemper.samplers.tempering.ladders import as_ladder
from torchtemper.samplers.tempering.pilot import first_ladder, first_points
from torchtemper.samplers.tempering.scan import (
    Counts,
    Ladder,
    LadderChains,
    Scan,
    adapt_rungs,
    scan,
)
from torchtemper.serialization.records import record
from torchtemper.stats.chains import batch_labels
from torchtemper.stats.combination import Weighting
from torchtemper.stats.dependence import dependent_size
from torchtemper.targets.base import Target
from torchtemper.utils import checks

_SHORTEST_ROUND, _LONGEST_ROUND = 8, 32
_SETTLING = 4
_LONGEST_WARMUP = 1000
_LARGEST_PILOT = 2048
# The share of chains that may go on from their starts. The pilot's are nearly right already.
_STALE_FROM_PILOT, _STALE_FROM_USER = 0.25, 0.02

_Warming = tuple[Ladder, LadderChains, int]
"""With the number of scans so far."""


@record("tempering")
@dataclass(frozen=True, eq=False)
class _State:
    """`draws` has room for every level's, a row for each chain, and `level` levels are filled.

    Attributes:
        origins: Where the chains began.
        most_stale: The share of the weight that may lie on chains never yet on the hottest rung.
        reference: `[log Z, its standard error]` at β = 0.
        estimates: The same at β = 1, from the pilot.
    """

    ladder: Ladder
    chains: LadderChains
    draws: Draws
    counts: Counts
    origins: Tensor
    most_stale: float
    reference: Tensor
    estimates: list[list[float]]
    level: int = 0


class LadderSampler(CheckedSampler[_State]):
    """Chains on a ladder, as one batch. `SimulatedTempering` describes the arguments."""

    _replicated: bool
    """A unit of the method is a chain on every rung, not a single chain."""

    def __init__(
        self,
        target: Target,
        kernel: Kernel | None,
        path: Path | None,
        ladder: int | Sequence[float] | Tensor | None,
        units: int | None,
        warmup: int | None,
        thin: int,
        weighting: Weighting,
        check_mass: bool,
        compile: Compile,
        progress: bool,
    ) -> None:
        super().__init__(
            target,
            kernel=kernel,
            path=path,
            check_mass=check_mass,
            compile=compile,
            progress=progress,
        )
        self.ladder = as_ladder(ladder)
        name = "replicas" if self._replicated else "chains"
        self._units = None if units is None else checks.whole(name, units)
        self.warmup = None if warmup is None else checks.whole("warmup", warmup, 0)
        self.thin = checks.whole("thin", thin)
        self.weighting = checks.one_of("weighting", weighting, get_args(Weighting))

    @abstractmethod
    def _exchange(
        self, ladder: Ladder, chains: LadderChains, ratio: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor]:
        """The method's `Exchange`."""

    def _after_scan(self, ladder: Ladder, counts: Counts, scans: int) -> Ladder:
        """The ladder after one more scan of the warm-up, with `scans` before it."""
        return ladder

    @abstractmethod
    def _after_round(self, ladder: Ladder, counts: Counts, last: bool) -> Ladder:
        """The ladder after a round of the warm-up. During the last round it did not change."""

    def _begin(self, context: RunContext, n: int, start: Tensor | None) -> _State:
        particles = max(pilot_size(n), min(n, _LARGEST_PILOT))
        fewest = len(self.ladder) if isinstance(self.ladder, list) else self.ladder or 2
        context.reserve(max(particles, self._units or 0), n * fewest)
        pilot = explore(context, particles, keep_clouds=True)
        reference = begin(context, pilot_size(n))
        ladder = first_ladder(context.path, pilot, self.ladder, reference.log_z)
        size = len(ladder)
        units = self._units
        if units is None and start is None:
            units = min(n, 256, max(32, n // 512)) * (1 if self._replicated else size)
        units = count_chains(units, n, start)
        count = units * size if self._replicated else units
        context.reserve(count, n * size)
        places = (size - 1) - torch.arange(count, device=self.target.device) * size // count
        if start is None:
            z = first_points(context, pilot, ladder, places)
        else:
            z = chains_at(context, start, units).z.repeat(count // units, 1)
        betas = z.new_tensor(ladder.betas)[places]
        chains = LadderChains.on(
            context.path.evaluate(z, betas, context.kernel.needs_gradient), places
        )

        stale = _STALE_FROM_PILOT if start is None else _STALE_FROM_USER
        ladder, last = self._warm_up(context, ladder, chains, stale)
        steps = math.ceil(n * size / count)
        groups = batch_labels(steps, units, z.device).repeat(1, count // units)
        first = _draws_of(context.path, last, groups[0])  # stands in until a level is done
        room = Draws(*(torch.cat([part] * steps) for part in vars(first).values()))
        return _State(
            ladder,
            last.chains,
            replace(room, groups=groups.flatten()),
            Counts(*map(torch.zeros_like, vars(last.counts).values())),
            z,
            0.05 + 2 * stale,
            torch.stack([reference.log_z, reference.log_z_se]),
            pilot.estimates,
        )

    def _warm_up(
        self, context: RunContext, ladder: Ladder, chains: LadderChains, stale: float
    ) -> tuple[Ladder, Scan]:
        """Rounds of tuning, a round that only counts, and a few scans on the frozen ladder."""
        most = _LONGEST_WARMUP if self.warmup is None else self.warmup

        def tune(state: _Warming, _: int) -> _Warming | None:
            ladder, chains, done = state
            coldness = (chains.rungs + 1).square()
            mixed = (coldness * chains.stale).sum() <= stale * coldness.sum()
            if done >= most or (self.warmup is None and done >= 2 * _SHORTEST_ROUND and mixed):
                return None
            length = min(max(_SHORTEST_ROUND, done), _LONGEST_ROUND, most - done)
            ladder, last, counts = self._scans(context, ladder, chains, length, done)
            ladder = self._after_round(adapt_rungs(context.kernel, ladder, last), counts, False)
            context.report("warm-up", (done + length) / most)
            return ladder, _placed(context.path, last.chains, ladder), done + length

        def count(ladder: Ladder, chains: LadderChains, done: int) -> tuple[Ladder, LadderChains]:
            length = min(max(_SHORTEST_ROUND, done // 4), 2 * _LONGEST_ROUND)
            _, last, counts = self._scans(context, ladder, chains, length)
            ladder = self._after_round(ladder, counts, True)
            return ladder, _placed(context.path, last.chains, ladder)

        start, given = (ladder, chains, 0), [len(ladder), len(chains.rungs)]
        tuned = context.loop("ladder warm-up", lambda: start, tune, given)
        ladder, chains = context.once("ladder counts", lambda: count(*tuned))
        return ladder, self._scans(context, ladder, chains, _SETTLING)[1]

    def _scans(
        self,
        context: RunContext,
        ladder: Ladder,
        chains: LadderChains,
        length: int,
        done: int | None = None,
    ) -> tuple[Ladder, Scan, Counts]:
        """`length` scans. The ladder learns from them if `done` counts the warm-up so far."""
        total = None
        for i in range(length):
            last = scan(context, ladder, chains, self._exchange)
            chains, total = last.chains, last.counts if total is None else total + last.counts
            if done is not None:
                ladder = self._after_scan(ladder, last.counts, done + i)
        assert total is not None
        return ladder, last, total

    def _advance(self, context: RunContext, state: _State) -> tuple[_State, Row]:
        before = state.chains
        _, last, counts = self._scans(context, state.ladder, before, self.thin)
        count = len(before.rungs)
        room = state.draws[state.level * count : (state.level + 1) * count]
        for name, part in vars(_draws_of(context.path, last, room.groups)).items():
            getattr(room, name).copy_(part)  # beyond what the old state counts as filled
        # The rung at β = 0 is redrawn however stuck the kernel is.
        weights = before.rungs.to(before.particles.z) / before.rungs.sum().clamp(min=1)
        row: Row = {
            "beta": 1.0,
            "acceptance": last.move.acceptance.mean(),
            "moved": share_moved(context.path, before.particles, last.move.particles, weights),
            "rung_acceptance": counts.accepted.sum() / counts.offers.sum(),
            "round_trips": state.counts.round_trips + counts.round_trips,
        }
        counts = state.counts + counts
        return replace(state, chains=last.chains, counts=counts, level=state.level + 1), row

    def _share_done(self, state: _State) -> float:
        return state.level * len(state.origins) / len(state.draws)

    def _result(
        self, context: RunContext, state: _State, history: dict[str, list[float]]
    ) -> Result:
        ladder, particles = state.ladder, state.chains.particles
        draws = state.draws[: max(1, state.level) * len(particles)]
        groups, on_rungs = max(2, int(draws.groups.max()) + 1), draws.by_rung(len(ladder))
        ratios, error = rungs.bridge_rungs(on_rungs, groups)
        trusted = rungs.trusted_rungs(on_rungs, ratios, groups)
        # An empty cold rung is warned of below; the other rungs still have something to say.
        weighting = "optimal" if self.weighting == "cold" and not on_rungs[-1] else self.weighting
        combination, used, sizes = rungs.reweight_rungs(on_rungs, trusted, weighting)
        r_hat, steps = rungs.uneven_r_hat(on_rungs[-1], groups)
        result = self._assemble(
            combination.samples,
            combination.log_weights,
            ess=torch.minimum(combination.ess, dependent_size(combination)),
            groups=combination.groups,
            details={
                **sizes,
                "betas": ratios.new_tensor(ladder.betas),
                "rung": torch.cat([rung.rungs for rung in used]),
                "rung_draws": draws.rungs.bincount(minlength=len(ladder)),
                "rung_shares": combination.shares,
                "rung_acceptance": state.counts.accepted / state.counts.offers,
                "round_trips": state.counts.round_trips,
                "r_hat": r_hat,
            },
        )
        if ladder.betas[0] == 0:
            self._report_log_z(result, state, ratios.sum(), error)

        stale = result.weights[torch.cat([rung.stale for rung in used])].sum()
        result.warnings += diagnostics.low_ess(result.ess, len(draws) // len(ladder))
        result.warnings += rungs.poor_occupation(on_rungs, ladder.betas)
        result.warnings += rungs.no_round_trips(state.counts.round_trips, stale, state.most_stale)
        if self._excuses_r_hat(len(particles) // (len(ladder) if self._replicated else 1)):
            r_hat = torch.ones_like(r_hat)
        result.warnings += rungs.chains_disagree(r_hat, steps, state.origins, particles.z)
        result.warnings += diagnostics.stuck_chains(history)
        coldest = particles[state.chains.rungs == state.chains.rungs.max()]
        result.warnings += diagnostics.lost_precision(context.path, coldest)
        return result

    def _report_log_z(self, result: Result, state: _State, ratio: Tensor, error: Tensor) -> None:
        log_z, log_z_se = state.reference[0] + ratio, torch.hypot(state.reference[1], error)
        if not (log_z + log_z_se).isfinite():
            result.warnings.append(
                "There is no log Z, because some rung has no draw that its neighbour could have "
                "made. Use a larger n, or more rungs."
            )
            return
        result.log_z, result.log_z_se = log_z.to(result.ess), log_z_se.to(result.ess)
        result.warnings += rungs.poor_reference(state.reference[1])
        result.warnings += diagnostics.pilot_disagrees(state.estimates, log_z, log_z_se)


def _draws_of(path: Path, last: Scan, groups: Tensor) -> Draws:
    chains = last.drawn
    to_target = path.increment(chains.particles, 1.0)
    return Draws(
        chains.particles.z, chains.rungs, to_target, last.colder, last.hotter, chains.stale, groups
    )


def _placed(path: Path, chains: LadderChains, ladder: Ladder) -> LadderChains:
    """The chains after their rungs may have moved."""
    betas = chains.particles.z.new_tensor(ladder.betas)[chains.rungs]
    return replace(chains, particles=path.shift(chains.particles, betas)[0])
