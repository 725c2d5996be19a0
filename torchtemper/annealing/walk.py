"""Walk a fixed ladder of levels, in either direction, by annealing or by linked chains."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

from torch import Generator, Tensor

from torchtemper.annealing.linked import Neighbour, link_chain
from torchtemper.annealing.step import move, reweight
from torchtemper.engine.context import RunContext
from torchtemper.kernels.base import Tuning
from torchtemper.kernels.table import TuningTable
from torchtemper.paths.particles import Particles
from torchtemper.paths.population import Arrival
from torchtemper.serialization.records import record
from torchtemper.utils.randomness import uniform


@record("route")
@dataclass(frozen=True, eq=False)
class WalkPlan:
    """A ladder with frozen settings for each rung, in the order in which they are visited.

    Attributes:
        moves: The kernel steps at each rung: K, for a linked walk.
        log_z: Guesses at each rung's log Z for the optimal bridge, or None for the geometric.
    """

    betas: list[float]
    tunings: list[Tuning]
    moves: list[int]
    linked: bool
    log_z: list[float] | None = None

    @classmethod
    def annealed(cls, betas: list[float], table: TuningTable) -> "WalkPlan":
        """The ladder of AIS: one move at each rung but the first."""
        moves = [0] + [1] * (len(betas) - 1)
        return cls(betas, [table.at(beta) for beta in betas], moves, linked=False)

    def __len__(self) -> int:
        return len(self.betas)

    def reversed(self) -> "WalkPlan":
        log_z = self.log_z and self.log_z[::-1]
        return WalkPlan(self.betas[::-1], self.tunings[::-1], self.moves[::-1], self.linked, log_z)

    def neighbour(self, rung: int, other: int) -> Neighbour | None:
        """The bridge from `rung` to `other`, if the ladder has such a rung."""
        if not 0 <= other < len(self):
            return None
        if self.log_z is None:
            return self.betas[other], None
        sizes = math.log((self.moves[rung] + 1) / (self.moves[other] + 1))
        return self.betas[other], self.log_z[other] - self.log_z[rung] + sizes


@dataclass(frozen=True, eq=False)
class Stage:
    """The runs at one rung.

    Attributes:
        draw, log_weights: Weighted draws of this rung. The weight r̂ estimates its Z.
        onward: The runs at the next rung or, after the last, the weighted draws again.
        overlap, states: As in `LinkedChain`; None and empty when annealing.
    """

    draw: Particles
    log_weights: Tensor
    onward: Arrival
    acceptance: Tensor
    overlap: Tensor | None = None
    states: list[Tensor] = field(default_factory=list)


def visit(
    context: RunContext, ladder: WalkPlan, rung: int, runs: Arrival, keep: bool = False
) -> Stage:
    """Move the runs at one rung and carry them to the next. `keep` keeps a linked chain whole."""
    tuning, moves = ladder.tunings[rung], ladder.moves[rung]
    behind, ahead = ladder.neighbour(rung, rung - 1), ladder.neighbour(rung, rung + 1)
    if not ladder.linked:
        moved, acceptance = move(context, runs, tuning, moves)
        onward = reweight(context.path, moved, ahead[0])[0] if ahead else moved
        return Stage(moved.particles, moved.log_weights, onward, acceptance)
    chain = link_chain(context, runs.particles, tuning, moves, behind, ahead, keep)
    # A run with no link has weight zero, whatever it goes on to divide by.
    log_weights = (runs.log_weights - chain.log_behind).nan_to_num(-math.inf, -math.inf, -math.inf)
    onward = Arrival(chain.draw, log_weights)
    if ahead:
        onward = Arrival(context.path.shift(chain.link, ahead[0])[0], log_weights + chain.log_ahead)
    return Stage(chain.draw, log_weights, onward, chain.acceptance, chain.overlap, chain.states)


def walk(context: RunContext, ladder: WalkPlan, runs: Arrival) -> Iterator[Stage]:
    """The stages of a whole ladder, for runs that stand at its first rung."""
    for rung in range(len(ladder)):
        stage = visit(context, ladder, rung, runs)
        runs = stage.onward
        yield stage


def backwards(context: RunContext) -> RunContext:
    """The context whose moves, on the reversed ladder, undo those of `context`."""
    return replace(context, kernel=context.kernel.reversed())


def to_reference(context: RunContext, runs: Arrival) -> Tensor:
    """The log weights of runs at β = 0, carried on to the normalised reference itself."""
    log_weights = runs.log_weights - context.path.start(runs.particles.z)[1]
    return log_weights.nan_to_num(-math.inf, -math.inf, -math.inf)


def decide(log_ratio: Tensor, like: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
    """Which walks are accepted, each with probability min(1, ratio), and those probabilities."""
    acceptance = log_ratio.clamp(max=0).exp().nan_to_num(0.0).to(like)
    return uniform(acceptance, generator) < acceptance, acceptance
