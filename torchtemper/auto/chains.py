"""Run Markov chains on the posterior, for whichever step of `sample` needs their draws."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchtemper.annealing.pilot import mix
from torchtemper.auto.call import SampleCall
from torchtemper.engine.context import Row, RunContext
from torchtemper.kernels.base import Move, Tuning
from torchtemper.kernels.hamiltonian import HMC
from torchtemper.paths.particles import Particles, concatenate
from torchtemper.serialization.records import record

_SHORT_CHAINS, _SHORT_MOVES = 256, 8
SHORT_DRAWS = _SHORT_CHAINS * _SHORT_MOVES
"""Enough to fit a dense scale in a few hundred dimensions."""


@record("posterior chains")
@dataclass(frozen=True, eq=False)
class Chains:
    """Where the chains stand, their tuning, and what was `kept` of each move so far."""

    particles: Particles
    tuning: Tuning
    kept: list[Any] = field(default_factory=list)

    @classmethod
    def at(cls, context: RunContext, z: Tensor, count: int) -> "Chains":
        """Untuned chains on the last `count` of the points `z`, which are repeated if too few."""
        z = z[-1 - torch.arange(count, device=z.device) % len(z)]
        particles = context.path.evaluate(z, 1.0, context.kernel.needs_gradient)
        return cls(particles, context.kernel.initial_tuning(z))

    def calibrated(self, context: RunContext) -> "Chains":
        """With the kernel's mass fitted to where they stand."""
        tuning = context.kernel.calibrate(context.path, self.tuning, self.particles, self._weights)
        return replace(self, tuning=tuning)

    def burnt_in(self, context: RunContext) -> "Chains":
        """After as many adaptive moves as take them further from their starts."""
        return Chains(*mix(context, self.particles, self.tuning)[:2])

    def run(
        self,
        context: RunContext,
        moves: int,
        keep: Callable[[Move], Any] = lambda move: move.particles,
        *,
        adapt: float = 0.0,
        thin: int = 1,
        planned: float | None = None,
    ) -> "Chains":
        """The chains once they have kept `moves` in all. A checkpoint resumes at any move.

        Args:
            adapt: The rate at which the step size adapts. Only at 0 are the draws exact.
            thin: Steps of the kernel in a move.
            planned: The moves that progress is reported against, if it is reported.
        """

        def step(new: Chains, done: int) -> Chains | None:
            if (made := len(self.kept) + done) == moves:
                return None
            move, tuning = context.move(new.particles, new.tuning, thin), new.tuning
            if adapt:
                tuning = context.kernel.adapt(tuning, move, self._weights, adapt)
            if planned:
                row: Row = {"beta": 1.0, "acceptance": move.acceptance.mean()}
                context.report("sampling", (made + 1) / planned, row)
            return Chains(move.particles, tuning, [*new.kept, keep(move)])

        new = context.loop("chains", partial(replace, self, kept=[]), step, [moves, thin])
        return replace(new, kept=[*self.kept, *new.kept])

    @property
    def _weights(self) -> Tensor:
        return torch.full_like(self.particles.beta, 1 / len(self.particles))


def short_chain_draws(call: SampleCall, z: Tensor) -> Particles:
    """`SHORT_DRAWS` posterior draws with their gradients, by HMC from the last of the draws `z`."""
    context = call.context(kernel=HMC(max_steps=call.trajectory), stage="fitting")

    def run() -> Particles:
        chains = Chains.at(context, z, _SHORT_CHAINS).calibrated(context).burnt_in(context)
        return concatenate(chains.calibrated(context).run(context, _SHORT_MOVES, adapt=1.0).kept)

    return context.once("chains", run)
