"""The back end that compiles the work of one particle, and runs a particle in each SIMD lane."""

import functools
import math
import sys
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtemper.compilation.simd.functions import SimdFunction
from torchtemper.compilation.simd.kernel import REALS
from torchtemper.compilation.simd.toolchain import lanes
from torchtemper.compilation.tracing import RandomFunction
from torchtemper.evaluation.backend import Backend, Form, Function, Graph, Piece
from torchtemper.evaluation.evaluator import term_gradients, term_values
from torchtemper.evaluation.simd_graph import SimdGraph, marked_loop
from torchtemper.evaluation.stats import Counted
from torchtemper.targets.base import Target
from torchtemper.utils.flattening import over_chunks
from torchtemper.utils.heartbeat import pulse
from torchtemper.utils.work import count_operations

# Beyond these a vector of particles no longer fits a core's cache, and Inductor is faster.
_MOST_COORDINATES = 2048
_MOST_WORK = 2**20  # tensor elements a particle

_ROUNDING = 64  # units in the last place of a term, which is the sum of many numbers
_PROBES = 48  # draws of the prior on which new code is checked

# Times, in tensor elements that eager mode would compute meanwhile. From a dozen applied models.
_OPERATION = 40  # of calling one, for each point of a usual batch
_BUILD, _BUILD_AN_OPERATION = 5 * 10**8, 15 * 10**5  # of building a kernel
# Up to this work a point, a run's needless gradients cost less than building a second kernel.
_CHEAP_GRADIENT, _CHEAP_AN_OPERATION = 2**14, 16
_CALL_ELEMENTS = 2**28  # in one call, which then ends soon enough for progress to be shown


def suits_simd(target: Target, n: int, work: int) -> bool:
    """Whether a particle is small enough, and every thread would get a vector of them."""
    small = target.dim <= _MOST_COORDINATES and work <= _MOST_WORK
    like = target.space.like
    plain = like.is_cpu and like.dtype in REALS
    return small and plain and n >= lanes(like.dtype) * torch.get_num_threads()


class Simd(Backend):
    """It serves small models on a CPU.

    On a few points the cost lies in calling each operation, so half-empty vectors still pay.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        whole = self.stateless and len(self.evaluator.row_chunks) == 1
        self.any_size = whole and self._suits(self.evaluator.work)
        self._terms: dict[bool, SimdFunction | None] = {}

    def terms(
        self, z: Tensor, beta: Tensor, gradient: bool, multipliers: Tensor | None, large: bool
    ) -> Sequence[Tensor] | None:
        """In a batch that is not `large`, a cheap target's values come from its gradient's code."""
        shared = None if large else self._compiled(True)
        cheap = _CHEAP_GRADIENT + _CHEAP_AN_OPERATION * (shared.operations if shared else 0)
        function = shared if self.evaluator.work < cheap else None
        if (function := function or self._compiled(gradient) or shared) is None:
            return None
        size = _CALL_ELEMENTS // self.evaluator.work
        made = over_chunks(functools.partial(self._run, function), (z, beta), size, False)
        if not gradient or multipliers is None:
            return made[: 1 + gradient]
        summed = (made[1] * multipliers[..., None]).sum(1, keepdim=True)
        return made[0], summed.nan_to_num(0.0, 0.0, 0.0)

    def takes(self, n: int, form: Form, evaluates: bool) -> bool:
        return form != "population" and self._suits(self.evaluator.work, n)

    def graph(
        self, path: Counted, piece: Piece, form: Form, outline: Hashable, inputs: list[Tensor]
    ) -> Graph:
        def _loop(path: Counted, *arguments: Any) -> Any:
            return marked_loop(path, piece, arguments[:-1])

        whole = _loop if form == "iterated" else piece
        return SimdGraph(self.compiler, path, whole, outline, inputs)

    def function(self, function: Function) -> RandomFunction | None:
        name, fn, inputs, count, fixed, work, _ = function
        own = [place < count for place in range(len(inputs))]
        shapes = tuple(tensor.shape[flag:] for tensor, flag in zip(inputs, own, strict=True))
        build = functools.partial(self.compiler.attempt_simd, fn, inputs, own, fixed)
        if not (self._suits(work) and (compiled := self._once(name, shapes, build))):
            return None
        if fixed:
            return compiled.bind(inputs)
        return lambda generator, *given: compiled(generator, len(given[0]), 1, given)

    def row_sum(self, function: Function) -> Callable[..., Callable[..., Sequence[Tensor]]] | None:
        points, rows = function.inputs[: function.own], function.inputs[function.own :]
        shapes = tuple(column.shape for column in rows)
        build = functools.partial(self.compiler.attempt_row_sum, function.fn, points, rows)
        compiled = self._suits(function.work) and self._once(function.name, shapes, build)
        return functools.partial(compiled.bind, points) if compiled else None

    def has_terms(self, gradient: bool) -> bool:
        return self._compiled(gradient) is not None

    def repays(self, evaluations: int) -> bool:
        if not (self.any_size and self.target.compilable):
            return False
        z, rows = self.target.space.examples[:1], self.evaluator.row_chunks[0]
        operations = count_operations(lambda: self.target.terms(z, *rows))
        eager = evaluations * (self.evaluator.work + _OPERATION * operations)
        return eager > _BUILD + _BUILD_AN_OPERATION * operations

    def errors(self, z: Tensor) -> list[Tensor]:
        """What rounding can account for is taken off."""
        functions = filter(None, self._terms.values())
        wanted = self.evaluator(z, beta := z.new_ones(len(z)), False, None)[0]
        rounding = _ROUNDING * torch.finfo(wanted.dtype).eps * wanted.abs().sum(1)
        gaps = [(self._run(function, z, beta)[0] - wanted).abs().sum(1) for function in functions]
        return [(g - rounding).where(rounding.isfinite(), 0.0).nan_to_num(math.inf) for g in gaps]

    def _suits(self, work: int, n: int = sys.maxsize) -> bool:
        return suits_simd(self.target, n, work)

    def _compiled(self, gradient: bool) -> SimdFunction | None:
        if self.any_size and gradient not in self._terms:
            self._terms[gradient] = self._build(gradient)
            self.in_use = any(self._terms.values())
        return self._terms.get(gradient)

    def _run(self, function: SimdFunction, z: Tensor, beta: Tensor) -> tuple[Tensor, ...]:
        pulse()
        return tuple(function(None, len(z), 1, self._inputs(z, beta)))

    def _inputs(self, z: Tensor, beta: Tensor) -> list[Tensor]:
        return [tensor.detach().contiguous() for tensor in (z, beta, *self.evaluator.row_chunks[0])]

    def _build(self, gradient: bool) -> SimdFunction | None:
        """It is checked on fixed points, so that every rank and every resumed run decides alike."""
        terms, z = self.evaluator.terms, self.target.space.examples[:_PROBES]
        z, fn = z[: self.target.points_at_once], term_gradients if gradient else term_values
        inputs = self._inputs(z, z.new_full((len(z),), 0.5))
        own = [place < 2 for place in range(len(inputs))]
        return self.compiler.attempt_simd(lambda _, *x: fn(terms, *x), inputs, own)
