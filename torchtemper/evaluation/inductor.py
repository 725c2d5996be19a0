"""The back end that compiles a whole batch by Inductor, for one shape at a time."""

import copy
import functools
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Generator, Tensor

from torchtemper.compilation.compiler import Compiler
from torchtemper.compilation.tracing import RandomFunction, TensorFunction
from torchtemper.evaluation.backend import Backend, Form, Function, Graph, Piece
from torchtemper.evaluation.stats import Counted, EvaluationStats
from torchtemper.targets.base import Rows
from torchtemper.utils.flattening import flatten, rebuild

_MOST_ROW_SHAPES = 3  # that are compiled: padded batches may each have a length of their own


class Inductor(Backend):
    """It serves any device and any size of model."""

    slow_to_start = True

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._by_row_shapes: dict[Hashable, dict[Hashable, TensorFunction]] = {}

    def terms(
        self, z: Tensor, beta: Tensor, gradient: bool, multipliers: Tensor | None, large: bool
    ) -> Sequence[Tensor]:
        return self.evaluator(z, beta, gradient, multipliers, self._of_chunk)

    def takes(self, n: int, form: Form, evaluates: bool) -> bool:
        return form != "with loop" and (not evaluates or n <= self.evaluator.chunk)

    def graph(
        self, path: Counted, piece: Piece, form: Form, outline: Hashable, inputs: list[Tensor]
    ) -> Graph:
        return InductorGraph(self.compiler, path, piece, outline, inputs)

    def function(self, function: Function) -> RandomFunction:
        def of_chunk(generator: Generator | None, *inputs: Tensor) -> Sequence[Tensor]:
            build = functools.partial(self.compiler.attempt, function.fn, inputs)
            compiled = self._once(function.name, tuple(tensor.shape for tensor in inputs), build)
            return (compiled or function.fn)(generator, *inputs)

        return function.in_chunks(of_chunk)

    def _of_chunk(
        self, fn: TensorFunction, batch: Sequence[Tensor], rows: Rows
    ) -> Sequence[Tensor]:
        known, shapes = self._by_row_shapes, tuple(column.shape for column in rows)
        if shapes not in known and len(known) == _MOST_ROW_SHAPES:
            return fn(self.evaluator.terms, *batch, *rows)
        compiled, inputs = known.setdefault(shapes, {}), [t.contiguous() for t in (*batch, *rows)]
        if (key := (fn, *(tensor.shape for tensor in batch))) not in compiled:
            compiled[key] = self.compiler(functools.partial(fn, self.evaluator.terms), inputs)
        return compiled[key](*inputs)


class InductorGraph:
    """A call repeats the piece so many `times`, with each result as its next first argument."""

    def __init__(
        self,
        compiler: Compiler,
        path: Counted,
        piece: Piece,
        outline: Hashable,
        inputs: list[Tensor],
    ) -> None:
        self.path, self.piece, self.outline, self.evaluations = path, piece, outline, 0
        counted = [*inputs, path.stats.faults, path.stats.examples]
        self.compiled = compiler.attempt(self._flat, counted)

    def __call__(
        self, stats: EvaluationStats, inputs: list[Tensor], generator: Generator | None, times: int
    ) -> Any:
        assert self.compiled is not None
        for _ in range(times):
            known = [*inputs, stats.faults, stats.examples]
            known += self.compiled(generator, *known)
            *outputs, stats.faults, stats.examples = [known[place] for place in self.places]
            inputs[: len(outputs)] = outputs
        stats.evaluations += times * self.evaluations
        return rebuild(self.returned, iter(outputs))

    def _flat(self, generator: Generator | None, *inputs: Tensor) -> list[Tensor]:
        """The piece's new tensors. `places` finds each output among the inputs and these."""
        path, outputs = copy.copy(self.path), list[Tensor]()
        path.stats = stats = EvaluationStats(inputs[-2], inputs[-1])
        arguments = rebuild(self.outline, iter(inputs))
        self.returned = flatten(self.piece(path, *arguments, generator), outputs)
        outputs += [stats.faults, stats.examples]
        known = {id(tensor): tensor for tensor in (*inputs, *outputs)}
        self.places = [list(known).index(id(tensor)) for tensor in outputs]
        self.evaluations = stats.evaluations
        # Inductor drops these copies, but would rebuild a view at every call.
        new = list(known.values())[len(inputs) :]
        return [tensor.clone(memory_format=torch.contiguous_format) for tensor in new]
