"""Run the work of a path and its kernels: in chunks, shared among ranks, eagerly or compiled.

A kernel hands over its step as *pieces*, functions of tensors alone. The executor offers each
piece, and each evaluation of the path's terms, to its back ends in turn, and runs eagerly what none
of them takes. Nothing above this package knows which of those happened.
"""

import copy
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, Protocol, TypeVar

import torch
from torch import Generator, Tensor

from torchtemper.compilation.capture import can_capture
from torchtemper.compilation.compiler import Compiler
from torchtemper.compilation.tracing import RandomFunction, is_tracing
from torchtemper.distributed import Ranks
from torchtemper.evaluation.automatic import Automatic, rule_for
from torchtemper.evaluation.backend import Backend, Form, Function, Graph, Piece
from torchtemper.evaluation.cuda_graphs import CudaGraphs, Step
from torchtemper.evaluation.evaluator import Compile, Evaluator
from torchtemper.evaluation.inductor import Inductor
from torchtemper.evaluation.simd import Simd
from torchtemper.evaluation.simd_graph import ParticleStats, marked_loop
from torchtemper.evaluation.spot_checks import SpotChecks
from torchtemper.evaluation.stats import EvaluationStats
from torchtemper.targets.base import Target
from torchtemper.utils.flattening import flatten, over_chunks
from torchtemper.utils.heartbeat import pulse
from torchtemper.utils.trees import leaves

BACKENDS: list[type[Backend]] = [Simd, Inductor]
"""In the order in which they are tried."""

_WORTH_COMPILING_CALLS = 4000  # on a few points, whose overhead is then the time of compiling


class BoundPath(Protocol):
    """What the executor needs of the path that it passes on to the pieces."""

    target: Target
    stats: EvaluationStats
    executor: "Executor"


P = TypeVar("P", bound=BoundPath)


class Executor:
    """Does the evaluations of one bound path, and the pieces of kernels that run on it.

    Args:
        evaluator: Computes the path's terms eagerly.
        long_run: Tells `compile="auto"` that the path will see very many batches.
        stateless: Nothing that the path reads changes during a run, so a graph may hold it.
        bookkeeping: Compile the work between moves too, which saves too little to be the default.

    Attributes:
        compile_functions: The setting for `function` and `row_sum`.
        cuda_graphs: The whole steps that `compile=True` has captured, where the device can.
        every_batch: Batches too small to be compiled still go to code that takes any size.
        levels_left: So many more are planned, each of which repeats the work of this one.
        spot_checks: Some of the evaluations so far, unless the path changes as it runs.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        target: Target,
        compile: Compile = False,
        compiler: Compiler | None = None,
        *,
        long_run: bool = False,
        stateless: bool = True,
        bookkeeping: bool = False,
    ) -> None:
        self.evaluator, self.compiler, self.ranks = evaluator, compiler or Compiler(), Ranks()
        self.backends = [kind(evaluator, target, self.compiler, stateless) for kind in BACKENDS]
        self.compile_functions, self.every_batch = compile, False
        self.levels_left = 0
        self.spot_checks = SpotChecks(target.dim) if stateless else None
        self.graphs: dict[Any, Graph] = {}
        self._compile = rule_for(compile, target, evaluator.work, long_run)
        self._auto = self._compile if isinstance(self._compile, Automatic) else None
        self._stateless, self._bookkeeping = stateless, bookkeeping
        self.cuda_graphs = CudaGraphs(target.device) if can_capture(target.device) else None

    def compiles(self, n: int) -> bool:
        """Whether a batch of `n` points is compiled."""
        if self.compiler.failure is not None:
            return False
        return self._compile if isinstance(self._compile, bool) else self._compile.repays(n)

    def expect_many_sizes(self, compile: Compile, evaluations: int) -> None:
        """Prepare for so many evaluations in all, in batches of many sizes."""
        repays = (backend.repays(evaluations) for backend in self.backends)
        self.every_batch = any(repays) if compile == "auto" else compile

    def follow(self, other: "Executor", same_terms: bool) -> None:
        """Work as part of the run of `other`, and with its code if both have the `same_terms`."""
        self.ranks, self.every_batch = other.ranks, other.every_batch
        self.spot_checks = self.spot_checks and other.spot_checks
        if same_terms:
            self.backends = other.backends

    @property
    def may_look(self) -> bool:
        """Reading the terms' values waits for no device, and is part of no graph."""
        return self.every_batch and any(backend.any_size for backend in self.backends)

    def compiled_terms(self) -> Callable[[Tensor], Tensor] | None:
        """If every batch is compiled: the `[n, k]` terms at β = 1, which autograd can follow."""

        def terms(z: Tensor) -> Tensor:
            made = self._evaluate_here(z, z.new_ones(len(z)), z.requires_grad, None, False)
            return _KnownGradients.apply(z, *made) if z.requires_grad else made[0]

        usable = self.every_batch and any(backend.has_terms(True) for backend in self.backends)
        return terms if usable else None

    @property
    def has_compiled_terms(self) -> bool:
        """Whether `compiled_error` has any code to check."""
        return any(backend.in_use for backend in self.backends)

    def compiled_error(self, z: Tensor) -> float:
        """How far the compiled terms are from eager mode's at a typical one of these points."""
        errors = [float(each.median()) for backend in self.backends for each in backend.errors(z)]
        return max(errors, default=0.0)

    def evaluate(
        self,
        z: Tensor,
        beta: Tensor,
        gradient: bool,
        multipliers: Tensor | None = None,
        spent: int = 0,
    ) -> Sequence[Tensor]:
        """What the evaluator gives, in a run that has `spent` so many evaluations.

        Every rank passes the same batch and computes its own rows.
        """
        spent += self.levels_left * len(z)
        if not self.ranks.share(len(z)):
            return self._evaluate_here(z, beta, gradient, multipliers, self.compiles(len(z)), spent)
        rows = self.ranks.rows(len(z))
        multipliers = None if multipliers is None else multipliers[rows]
        large = self.compiles(len(z[rows]))
        own = self._evaluate_here(z[rows], beta[rows], gradient, multipliers, large, spent)
        return self.ranks.join("evaluation", tuple(own), z, beta)

    def run(
        self,
        path: BoundPath,
        piece: Piece,
        arguments: tuple[Any, ...],
        generator: Generator | None = None,
        *,
        evaluates: bool = False,
        often: bool = False,
    ) -> Any:
        """`piece(path, *arguments, generator)`, as one graph where that can be.

        A piece that `evaluates` the path stays eager if the batch or the data are cut into chunks.
        Under `compile="auto"`, one that runs `often` goes to a back end that is quick to start.
        """
        made = self._replayed_piece(path, piece, arguments, generator) if evaluates else None
        made = made or self._compiled(
            path, piece, "once", arguments, generator, evaluates, often=often
        )
        return piece(path, *arguments, generator) if made is None else made[0]

    def repeat(self, path: BoundPath, piece: Piece, arguments: tuple[Any, ...], times: int) -> Any:
        """Iterate a piece that evaluates, draws nothing and returns its first argument anew.

        Its last argument is a kernel's tuning. Each chunk of particles makes all its iterations
        before the next begins, so that it stays in the cache.
        """
        if isinstance(path.stats, ParticleStats):  # inside `run_with_loop`, being traced
            return marked_loop(path, piece, arguments)
        n, size = len(arguments[0]), self.evaluator.chunk
        if n <= size:
            return self._iterate(path, piece, arguments, times)
        part, before = with_compiling(path, self.compiles(n)), path.stats.evaluations
        part.executor.levels_left = self.levels_left * n // size  # as each chunk sees only itself
        foreseen = before + self.levels_left * n * times
        padded = self.compiles(n) and not self._too_early(foreseen)  # to the one shape of a graph
        own_tuning = all(tensor.shape[:1] == (n,) for tensor in leaves(arguments[-1]))
        split, shared = (arguments, ()) if own_tuning else (arguments[:-1], arguments[-1:])

        def of_chunk(*chunk: Any) -> Any:
            return part.executor._iterate(part, piece, (*chunk, *shared), times)

        made = over_chunks(of_chunk, split, size, padded)
        if padded:  # what filled the last chunk does not count
            filled = n + -n % size
            path.stats.evaluations = before + (path.stats.evaluations - before) * n // filled
        return made

    def run_with_loop(
        self,
        path: BoundPath,
        piece: Piece,
        arguments: tuple[Any, ...],
        times: int,
        generator: Generator,
    ) -> Any:
        """`piece(path, *arguments, times, generator)`, which calls `repeat` once if `times` > 0."""
        looping = (*arguments, min(times, 1))
        made = self._replayed_piece(path, piece, (*arguments, times), generator)
        made = made or self._compiled(path, piece, "with loop", looping, generator, True, times)
        return piece(path, *arguments, times, generator) if made is None else made[0]

    def replayed(
        self,
        stats: EvaluationStats,
        name: Hashable,
        step: Step,
        arguments: tuple[Any, ...],
        generator: Generator,
    ) -> tuple[Any] | None:
        """What a whole step returns, in a tuple, from one CUDA graph; or None, to run it plainly.

        Steps of one `name` must be the same function of their arguments.
        """
        graphs = self.cuda_graphs
        if graphs is None or graphs.capturing or self.compile_functions is not True:
            return None
        if not self._stateless or is_tracing():
            return None
        kept, self.spot_checks = self.spot_checks, None  # a capture has no values to keep
        try:
            return graphs(stats, name, step, arguments, generator)
        finally:
            self.spot_checks = kept

    def evaluates_whole(self, n: int) -> bool:
        """Whether `n` points are evaluated in one call, on this rank and on all the rows."""
        whole = n <= self.evaluator.chunk and len(self.evaluator.row_chunks) == 1
        return whole and not self.ranks.share(n)

    def bookkeeping(self, path: BoundPath, figures: Callable[..., Any], *arguments: Any) -> Any:
        """`figures(path, *arguments)`: the work on a whole population between two moves."""
        made = None
        if self._bookkeeping:
            made = self._compiled(path, _figures, "population", (figures, arguments), None, False)
        return figures(path, *arguments) if made is None else made[0]

    def function(self, function: Function, calls: int) -> RandomFunction:
        """`Backend.function`, for about so many `calls`, or else its like in eager mode."""
        made = (backend.function(function) for backend in self._for_few_points(calls))
        if (compiled := next(filter(None, made), None)) is None and self._for_few_points(calls):
            self.compiler.warn_of_toolchain()
        return compiled or function.in_chunks(function.fn)

    def each_point(self, fn: RandomFunction, calls: int, fixed: Sequence[Tensor]) -> RandomFunction:
        """`fn(generator, *tensors, *fixed)` as a `function` of the first two, made when called.

        Every tensor has a row for each point.
        """
        built: list[RandomFunction] = []

        def call(generator: Generator | None, *tensors: Tensor) -> Sequence[Tensor]:
            free = [tensor.contiguous() for tensor in tensors]
            if not built:
                inputs = [*free, *(tensor.contiguous() for tensor in fixed)]
                function = Function(fn, fn, inputs, len(inputs), len(fixed))
                built.append(self.function(function, calls))
            return built[0](generator, *free)

        return call

    def row_sum(self, function: Function, calls: int) -> Callable[..., Any] | None:
        """`Backend.row_sum`, for about so many `calls`."""
        made = (backend.row_sum(function) for backend in self._for_few_points(calls))
        return next(filter(None, made), None)

    def _replayed_piece(
        self, path: BoundPath, piece: Piece, arguments: tuple[Any, ...], generator: Generator | None
    ) -> tuple[Any] | None:
        """A piece that evaluates and draws is a whole move."""
        if self.cuda_graphs is None or generator is None or self._compile is not True:
            return None
        if not self.evaluates_whole(len(arguments[0])):
            return None
        return self.replayed(path.stats, piece, partial(piece, path), arguments, generator)

    def _for_few_points(self, calls: int) -> list[Backend]:
        if self.compile_functions != "auto":
            return self.backends if self.compile_functions else []
        return [b for b in self.backends if calls >= _WORTH_COMPILING_CALLS and not b.slow_to_start]

    def _evaluate_here(
        self,
        z: Tensor,
        beta: Tensor,
        gradient: bool,
        multipliers: Tensor | None,
        large: bool,
        spent: int = 0,
    ) -> Sequence[Tensor]:
        for backend in self.backends:
            if backend.slow_to_start and self._too_early(spent):
                continue
            offered = large or (self.every_batch and backend.any_size)
            if offered and (made := backend.terms(z, beta, gradient, multipliers, large)):
                return made
        if self._auto and self._auto.has_lasted(spent):
            self.compiler.warn_of_toolchain()
        made = self.evaluator(z, beta, gradient, multipliers)
        if self.spot_checks is not None:
            self.spot_checks.add(self.evaluator, z, beta, made[0])
        return made

    def _iterate(
        self, path: BoundPath, piece: Piece, arguments: tuple[Any, ...], times: int
    ) -> Any:
        if made := self._compiled(path, piece, "iterated", arguments, None, True, times):
            return made[0]
        state, *fixed = arguments
        for _ in range(times):
            state = piece(path, state, *fixed, None)
        return state

    def _compiled(
        self,
        path: BoundPath,
        piece: Piece,
        form: Form,
        arguments: tuple[Any, ...],
        generator: Generator | None,
        evaluates: bool,
        times: int = 1,
        often: bool = False,
    ) -> tuple[Any] | None:
        """What the piece returns, in a tuple, from the first back end that can compile it."""
        n = 0 if form == "population" else len(arguments[0])
        rule, spent = self._compile, path.stats.evaluations + self.levels_left * n * times
        large = self.compiles(n) and (self._auto is None or self._auto.has_lasted(spent))
        often = often and isinstance(rule, Automatic) and rule.target.compilable
        if not (self._stateless and (large or (often and self.compiler.failure is None))):
            return None
        if evaluates and (len(self.evaluator.row_chunks) > 1 or self.ranks.share(n)):
            return None
        for backend in self.backends:
            if backend.slow_to_start and (not large or self._too_early(spent)):
                continue
            if not backend.takes(n, form, evaluates) or self._gains_too_little(backend, form):
                continue
            inputs: list[Tensor] = []
            outline = flatten(arguments, inputs)
            inputs = [tensor.contiguous() for tensor in inputs]
            if (key := (piece, type(backend), form, outline)) not in self.graphs:
                (eager := uncompiled(path)).executor.spot_checks = None  # it will be traced
                self.graphs[key] = backend.graph(eager, piece, form, outline, inputs)
            pulse()
            if (graph := self.graphs[key]).compiled is not None:
                return (graph(path.stats, inputs, generator, times),)
        return None

    def _too_early(self, spent: int) -> bool:
        return self._auto is not None and not self._auto.affords_slow_start(spent)

    def _gains_too_little(self, backend: Backend, form: Form) -> bool:
        """Around terms that are compiled already, what is left eager repays no slow start."""
        if not backend.slow_to_start or (self._compile is True and form != "population"):
            return False
        return any(other.has_terms(False) for other in self.backends)


class _KnownGradients(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, z: Tensor, terms: Tensor, gradients: Tensor) -> Tensor:
        ctx.save_for_backward(gradients)
        return terms.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        return (weights[..., None] * ctx.saved_tensors[0]).sum(1), None, None


def with_compiling(path: P, compile: bool) -> P:
    """A copy of `path` that compiles every batch or none, and adds to the same counts."""
    path = copy.copy(path)
    path.executor = copy.copy(path.executor)
    path.executor._compile = compile
    return path


def uncompiled(path: P) -> P:
    """A copy of `path` for a few batches, which would repay no compiling at all."""
    path = with_compiling(path, False)
    path.executor.every_batch = False
    return path


def _figures(
    path: BoundPath, figures: Callable[..., Any], arguments: tuple[Any, ...], _: None
) -> Any:
    return figures(path, *arguments)
