"""A bound path and kernel with the random stream and progress report of the moment."""

from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Generator

from torchtemper.kernels.base import Kernel, Move, Tuning
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles


@dataclass(frozen=True)
class Walker:
    """All that a walk needs besides its particles.

    Attributes:
        report: Takes the name of a stage and the share of it that is done.
    """

    path: Path
    kernel: Kernel
    generator: Generator
    report: Callable[[str, float], None] = field(default=lambda stage, share: None)

    def move(self, particles: Particles, tuning: Tuning, times: int = 1) -> Move:
        """`times` steps of the kernel. The acceptance is their mean."""
        move = self.kernel.step(self.path, particles, tuning, self.generator)
        if times == 1:
            return move
        total = move.acceptance
        for _ in range(times - 1):
            move = self.kernel.step(self.path, move.particles, tuning, self.generator)
            total = total + move.acceptance
        return Move(move.particles, total / times, move.parts)
