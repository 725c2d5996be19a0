"""Metropolis updates of discrete coordinates."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Generator, Tensor

from torchtemper.kernels.base import Kernel, Move, Tuning, index_of
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.stats.spread import standardize
from torchtemper.utils import checks
from torchtemper.utils.randomness import normal, uniform

FEW_VALUES = 16
"""Up to here the values of a site are taken as labels, and beyond as numbers."""

_MOST_UPDATES = 32
_STAY = 0.05


class DiscreteMove(Kernel):
    """Metropolis updates of discrete parameters, one randomly chosen coordinate at a time.

    For a coordinate with at most 16 values, any other value is proposed. A wider one takes a jump
    scaled to its spread or, if it is bounded, sometimes goes to any value. It is one of the moves
    that a sampler tries by default.

    Args:
        updates: The updates in one step, each of which costs an evaluation. By default one for each
            discrete coordinate, from 2 to 32.
    """

    reversible = True
    adapts = True

    def __init__(self, updates: int | None = None) -> None:
        self.updates = None if updates is None else checks.whole("updates", updates)

    def bind(self, path: Path, columns: Sequence[int] | None = None) -> Self:
        kernel, space = super().bind(path, columns), path.target.space
        kernel.columns = sorted(set(kernel.columns) & set(space.discrete))
        if not kernel.columns:
            raise ValueError(
                "DiscreteMove moves discrete parameters, but none of these is discrete."
            )
        kernel._index = index_of(kernel.columns, space.like)
        kernel._low = space.low[kernel._index]
        kernel._count = space.high[kernel._index] - kernel._low + 1
        return kernel

    def step(self, path: Path, particles: Particles, tuning: Tuning, generator: Generator) -> Move:
        updates = self.updates or min(max(2, len(self.columns)), _MOST_UPDATES)
        total = torch.zeros_like(particles.beta)
        for _ in range(updates):
            z = self._propose(particles.z, tuning["spread"], generator)
            move = self.accept(particles, path.evaluate(z, particles.beta), 0.0, generator)
            particles, total = move.particles, total + move.acceptance
        return Move(particles, total / updates)

    def initial_tuning(self, like: Tensor) -> Tuning:
        return {"spread": like.new_ones(len(self.columns))}

    def calibrate(
        self, path: Path, tuning: Tuning, particles: Particles, weights: Tensor
    ) -> Tuning:
        return {"spread": standardize(particles.z[:, self._index], weights)[1]}

    def _propose(self, z: Tensor, spread: Tensor, generator: Generator) -> Tensor:
        pick = torch.randint(len(self.columns), (len(z), 1), generator=generator, device=z.device)
        column, low, count = self._index[pick], self._low[pick], self._count[pick]
        value = z.gather(1, column)

        offset = 1 + (uniform(value, generator) * (count - 1)).floor()
        any_other = low + (value - low + offset) % count
        noise = normal(value, generator)
        jump = noise.sign() * (
            1 + (2 * spread.expand(len(z), -1).gather(1, pick) * noise.abs()).floor()
        )

        u = uniform(value, generator)
        anywhere = (count <= FEW_VALUES) | (count.isfinite() & (u > 0.7))
        proposal = torch.where(anywhere, any_other, value + jump)
        # Staying put now and then stops bits that always flip from keeping their parity.
        return z.scatter(1, column, torch.where(u < _STAY, value, proposal))

    _index: Tensor
    _low: Tensor
    _count: Tensor
