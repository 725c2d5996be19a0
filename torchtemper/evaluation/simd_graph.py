"""A piece of a kernel's step, compiled as the work of one particle in each SIMD lane."""

import copy
import math
from collections.abc import Hashable
from typing import Any

import torch
from torch import Generator, Tensor

from torchtemper.compilation.compiler import Compiler
from torchtemper.compilation.tracing import loop_edge
from torchtemper.evaluation.backend import Piece
from torchtemper.evaluation.stats import Counted, EvaluationStats
from torchtemper.utils.flattening import flatten, outside_dicts, rebuild
from torchtemper.utils.trees import select


class SimdGraph:
    """The piece may hold one `marked_loop`, which a call runs so many `times`."""

    def __init__(
        self,
        compiler: Compiler,
        path: Counted,
        piece: Piece,
        outline: Hashable,
        inputs: list[Tensor],
    ) -> None:
        self.path, self.piece, self.outline = path, piece, outline
        self.n, own = len(inputs[0]), outside_dicts(outline)
        self.compiled = None
        # Only a tuning is shared. One that has n rows may be each particle's own, or may not.
        if own == [tensor.shape[:1] == (self.n,) for tensor in inputs]:
            self.compiled = compiler.attempt_simd(self._flat, inputs, own)

    def __call__(
        self, stats: EvaluationStats, inputs: list[Tensor], generator: Generator | None, times: int
    ) -> Any:
        assert self.compiled is not None
        outputs = self.compiled(generator, self.n, times, inputs)
        if self.evaluations:
            _add_faults(stats, *outputs[-2:])
            stats.evaluations += self.n * (self.evaluations + (times - 1) * self.looped)
        return rebuild(self.returned, iter(outputs))

    def _flat(self, generator: Generator | None, *inputs: Tensor) -> list[Tensor]:
        path, outputs, n = copy.copy(self.path), list[Tensor](), len(inputs[0])
        path.stats = stats = ParticleStats.clean(inputs[0], path.stats.examples.shape[1])
        arguments = rebuild(self.outline, iter(inputs))
        self.returned = flatten(self.piece(path, *arguments, generator), outputs)
        self.evaluations, self.looped = stats.evaluations // n, stats.looped // n
        return [*outputs, stats.faults, stats.examples] if self.evaluations else outputs


def marked_loop(path: Counted, piece: Piece, arguments: tuple[Any, ...]) -> Any:
    """One call of a piece that returns its first argument's next value, marked as a loop's body."""
    stats = path.stats
    assert isinstance(stats, ParticleStats)

    def carried(state: Any, last: bool) -> Any:
        tensors: list[Tensor] = []
        outline = flatten((state, stats.faults, stats.examples), tensors)
        state, stats.faults, stats.examples = rebuild(outline, iter(loop_edge(tensors, last)))
        return state

    before = stats.evaluations
    state = carried(piece(path, carried(arguments[0], False), *arguments[1:], None), True)
    stats.looped += stats.evaluations - before
    return state


class ParticleStats(EvaluationStats):
    """Each particle's own `[n, 2]` counts, as floats, and `[n, dim]` example of the worse fault."""

    looped = 0
    """The evaluations that were made inside a marked loop."""

    @classmethod
    def clean(cls, like: Tensor, dim: int) -> "ParticleStats":
        """One with a row for each row of `like`."""
        return cls(like.new_zeros(len(like), 2), like.new_zeros(len(like), dim))

    def add(self, z: Tensor, values: Tensor, may_look: bool = False) -> None:
        nan, infinite = values.isnan(), values == math.inf
        self.examples = select(infinite | (nan & (self.faults[:, 1] == 0)), z, self.examples)
        self.faults = self.faults + torch.stack([nan, infinite], 1)
        self.evaluations += len(z)


def _add_faults(stats: EvaluationStats, faults: Tensor, examples: Tensor) -> None:
    """Take in those of a `ParticleStats`. They are on the CPU, where reading costs no wait."""
    if faults.any():
        most, first = faults.max(0)
        stats.faults = stats.faults + faults.long().sum(0)
        stats.examples = torch.where(most[:, None] > 0, examples[first], stats.examples)
