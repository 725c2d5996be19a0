"""The walk on a ladder: every chain moves on its rung, and is then offered the next one.

A chain keeps its direction until an offer is refused or the ladder ends. That keeps the joint
distribution invariant with no Hastings factor at the ends, and crosses a fine ladder in a time
that grows with the number of rungs, not with its square.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchtemper.engine.context import RunContext
from torchtemper.kernels.base import Kernel, Move, Tuning
from torchtemper.kernels.table import TuningTable, stack_tunings, take_tunings
from torchtemper.paths.particles import Particles
from torchtemper.serialization.records import record
from torchtemper.stats.weights import sum_by_group
from torchtemper.utils.precision import to_float64

_STALE, _COOLING, _HEATING = 0, 1, 2


@record("ladder")
@dataclass(frozen=True, eq=False)
class Ladder:
    """The rungs, hottest first.

    Attributes:
        tunings: The kernel's tuning on each rung, stacked.
        log_pseudo_prior: `[rungs]`, about -log Z of each. Only simulated tempering reads it.
    """

    betas: list[float]
    tunings: Tuning
    log_pseudo_prior: Tensor

    def __len__(self) -> int:
        return len(self.betas)

    def each_tuning(self) -> list[Tuning]:
        rungs = torch.arange(len(self), device="cpu")
        return [take_tunings(self.tunings, rung) for rung in rungs]

    def at(self, betas: list[float]) -> "Ladder":
        """This ladder with its rungs moved to `betas`, and their tunings interpolated."""
        table = TuningTable(self.betas, self.each_tuning(), [1] * len(self))
        return replace(self, betas=betas, tunings=stack_tunings([table.at(b) for b in betas]))


@record("ladder_chains")
@dataclass(frozen=True, eq=False)
class LadderChains:
    """A batch of chains. Each keeps its row, whichever rung it is on.

    Attributes:
        directions: +1 for a chain that will be offered a colder rung, else -1.
        phases: 0 until it has been on the hottest rung; then 1, and 2 once it has got to β = 1.
    """

    particles: Particles
    rungs: Tensor
    directions: Tensor
    phases: Tensor

    @classmethod
    def on(cls, particles: Particles, rungs: Tensor) -> "LadderChains":
        """New chains. Even rungs face up and odd ones down, so that neighbours face each other."""
        return cls(particles, rungs, 1 - 2 * (rungs % 2), torch.full_like(rungs, _STALE))

    @property
    def stale(self) -> Tensor:
        """Which chains have yet to be on the hottest rung."""
        return self.phases == _STALE


@record("ladder_counts")
@dataclass(frozen=True, eq=False)
class Counts:
    """Sums over some scans.

    Attributes:
        visits: `[rungs]`.
        offers, accepted: `[rungs - 1]` possible moves over each gap, and their summed acceptance.
        round_trips: Journeys from the hottest rung to β = 1 and back that ended in these scans.
    """

    visits: Tensor
    offers: Tensor
    accepted: Tensor
    round_trips: Tensor

    def __add__(self, other: "Counts") -> "Counts":
        return Counts(*(mine + vars(other)[name] for name, mine in vars(self).items()))


@dataclass(frozen=True, eq=False)
class Scan:
    """What one scan did.

    Attributes:
        move: The kernel's step.
        drawn: The chains after that step, before any changed its rung.
        colder, hotter: Their log density ratios to the next rung either way; 0 where there is none.
        chains: The chains at the end.
    """

    move: Move
    drawn: LadderChains
    colder: Tensor
    hotter: Tensor
    chains: LadderChains
    counts: Counts


Exchange = Callable[[Ladder, LadderChains, Tensor, Generator], tuple[Tensor, Tensor]]
"""From each chain's log density ratio to the rung it faces (-inf if there is none), the log
acceptance ratio of that move and the uniform draw that decides it."""


def scan(context: RunContext, ladder: Ladder, chains: LadderChains, exchange: Exchange) -> Scan:
    """One kernel step, and one offer of a neighbouring rung, for every chain."""
    path, rungs, top = context.path, chains.rungs, len(ladder) - 1
    move = context.move(chains.particles, ladder.tunings, levels=rungs)
    particles = move.particles
    # Chains on one rung all face the same way, so this is skipped at every other scan.
    if ladder.betas[0] == 0 and (leaving := (rungs == 0) & (chains.directions > 0)).any():
        particles = _redraw(context, particles, leaving, math.ceil(2 * len(rungs) / len(ladder)))
    phases = torch.where((rungs == top) & ~chains.stale, _HEATING, chains.phases)
    drawn = LadderChains(
        particles, rungs, chains.directions, torch.where(rungs == 0, _COOLING, phases)
    )

    betas = particles.z.new_tensor(ladder.betas)
    colder = path.increment(particles, betas[(rungs + 1).clamp(max=top)])
    hotter = path.increment(particles, betas[(rungs - 1).clamp(min=0)])
    faced = rungs + chains.directions
    ratio = torch.where((faced > rungs).to(colder.device), colder, hotter)
    ratio = ratio.masked_fill(((faced < 0) | (faced > top)).to(ratio.device), -math.inf)
    log_acceptance, noise = exchange(ladder, drawn, ratio, context.generator)
    acceptance = log_acceptance.clamp(max=0).exp().to(betas)
    accepted = noise < acceptance
    landed = torch.where(accepted, faced, rungs)
    directions = torch.where(accepted, chains.directions, -chains.directions)
    after = LadderChains(path.shift(particles, betas[landed])[0], landed, directions, drawn.phases)

    gaps = torch.minimum(rungs, faced).clamp(0, top - 1)
    counts = Counts(
        sum_by_group(to_float64(torch.ones_like(acceptance)), rungs, top + 1),
        sum_by_group(to_float64(log_acceptance > -math.inf), gaps, top),
        sum_by_group(to_float64(acceptance), gaps, top),
        ((rungs == 0) & (phases == _HEATING)).sum(),
    )
    return Scan(move, drawn, colder, hotter, after, counts)


def adapt_rungs(kernel: Kernel, ladder: Ladder, last: Scan) -> Ladder:
    """The ladder with each rung's tuning corrected from the step that its chains last took."""
    if not kernel.adapts:
        return ladder
    tunings, visits = ladder.each_tuning(), last.counts.visits.tolist()
    for rung, count in enumerate(visits):
        if count:
            weights = (last.drawn.rungs == rung).to(last.move.acceptance) / count
            rate = min(0.5, math.sqrt(count) / 10)
            tunings[rung] = kernel.adapt(tunings[rung], last.move, weights, rate)
    return replace(ladder, tunings=stack_tunings(tunings))


def _redraw(context: RunContext, particles: Particles, hottest: Tensor, most: int) -> Particles:
    """Offer the first `most` chains at β = 0 fresh draws from the reference.

    It is an independence sampler, which always accepts if the path draws its own first density.
    """
    path = context.path
    fresh, log_weights = path.start(path.draw(most), particles.gradient is not None)
    turn = hottest.cumsum(0) - 1
    picks = turn.clamp(0, most - 1)
    log_proposal = (to_float64(fresh.log_density) - log_weights).to(fresh.z)[picks]
    # A path that starts at a fit draws from that fit, and not from the prior.
    log_back = (
        particles.log_density
        if path.starts_normalized
        else path.target.space.locate(particles.z).log_prior
    )
    correction = torch.where(hottest & (turn < most), log_back - log_proposal, -math.inf)
    return Kernel.accept(particles, fresh[picks], correction, context.generator).particles
