"""Run the work of a path and its kernels: in chunks, shared among ranks, eagerly or compiled.

A kernel hands over its step as *pieces*, functions of tensors alone. The executor compiles a piece
with the SIMD back end if a particle is small, else with Inductor, and else just calls it. Nothing
above this package knows which of those happened.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar

from torch import Generator, Tensor, nn

from torchtemper.distributed import Ranks
from torchtemper.evaluation.evaluator import Compile, Evaluator
from torchtemper.evaluation.inductor import InductorGraph
from torchtemper.evaluation.simd import ParticleStats, SimdGraph, marked_loop, suits_simd
from torchtemper.evaluation.simd_terms import SimdTerms
from torchtemper.evaluation.stats import EvaluationStats
from torchtemper.nn.module import ModulePosterior
from torchtemper.targets.base import Target
from torchtemper.utils.budgets import parallel_width
from torchtemper.utils.flattening import flatten, over_chunks
from torchtemper.utils.heartbeat import pulse
from torchtemper.utils.trees import leaves

Piece = Callable[..., Any]
"""`piece(path, *arguments, generator)`: tensor operations alone, with no state of its own. Its
first argument has a length, the number of particles."""

_WORTH_COMPILING = 10**7  # elements in one batch; below this a run ends before compiling would
_WORTH_COMPILING_FOR_LONG = 20_000  # elements a point, from which a long run of any batch repays it


class BoundPath(Protocol):
    """What the executor needs of the path that it passes on to the pieces."""

    target: Target
    stats: EvaluationStats
    executor: "Executor"


P = TypeVar("P", bound=BoundPath)


@dataclass(frozen=True)
class Automatic:
    """What `compile="auto"` means for a target whose points each compute `work` elements."""

    target: Target
    work: int
    long_run: bool

    def repays(self, n: int) -> bool:
        """Whether to compile a batch of `n`. A target may stop being compilable during a run."""
        work = self.work / parallel_width(self.target.device)  # a GPU is no faster at compiling
        for_long = self.long_run and work >= _WORTH_COMPILING_FOR_LONG
        return (for_long or work * n >= _WORTH_COMPILING) and self.target.compilable


class Executor:
    """Does the evaluations of one bound path, and the pieces of kernels that run on it.

    Args:
        evaluator: Computes the path's terms.
        compile: Whether to compile, or the rule that decides for each batch.
        traceable: Nothing that the path reads changes during a run, so a graph may hold it.
        bookkeeping: Compile the work between moves too, which saves too little to be the default.
        simd_terms: Computes the terms faster than `evaluator`, if the target is small enough.

    Attributes:
        prefers_simd: Use `simd_terms` even for a batch that is not otherwise compiled.
    """

    def __init__(
        self,
        evaluator: Evaluator,
        compile: bool | Automatic = False,
        *,
        traceable: bool = True,
        bookkeeping: bool = False,
        simd_terms: SimdTerms | None = None,
    ) -> None:
        self.evaluator, self.ranks = evaluator, Ranks()
        self.simd_terms, self.prefers_simd = simd_terms, False
        self.graphs: dict[Any, InductorGraph | SimdGraph] = {}
        self._compile, self._traceable, self._bookkeeping = compile, traceable, bookkeeping

    def compiles(self, n: int) -> bool:
        """Whether a batch of `n` points is compiled."""
        if self.evaluator.compiler.failure is not None:
            return False
        return self._compile if isinstance(self._compile, bool) else self._compile.repays(n)

    @property
    def preferred_simd(self) -> SimdTerms | None:
        """The SIMD code that serves batches of every size, if there is any."""
        return self.simd_terms if self.prefers_simd else None

    def evaluate(
        self, z: Tensor, beta: Tensor, gradient: bool, multipliers: Tensor | None = None
    ) -> Sequence[Tensor]:
        """What the evaluator gives. Every rank passes the same batch and computes its own rows."""
        if not self.ranks.share(len(z)):
            return self._evaluate_here(z, beta, gradient, multipliers)
        rows = self.ranks.rows(len(z))
        multipliers = None if multipliers is None else multipliers[rows]
        own = self._evaluate_here(z[rows], beta[rows], gradient, multipliers)
        return self.ranks.join("evaluation", tuple(own), z, beta)

    def run(
        self,
        path: BoundPath,
        piece: Piece,
        arguments: tuple[Any, ...],
        generator: Generator | None = None,
        *,
        evaluates: bool = False,
    ) -> Any:
        """`piece(path, *arguments, generator)`, as one graph where that can be.

        A piece that `evaluates` the path stays eager if the batch or the data are cut into chunks.
        """
        made = self._by_simd(path, piece, arguments, generator, evaluates)
        made = made or self._by_inductor(path, piece, arguments, generator, evaluates)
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
        compiled, before = self.compiles(n), path.stats.evaluations
        part = with_compiling(path, compiled)
        own_tuning = all(tensor.shape[:1] == (n,) for tensor in leaves(arguments[-1]))
        split, shared = (arguments, ()) if own_tuning else (arguments[:-1], arguments[-1:])

        def of_chunk(*chunk: Any) -> Any:
            return part.executor._iterate(part, piece, (*chunk, *shared), times)

        made = over_chunks(of_chunk, split, size, compiled)
        if compiled:  # what filled the last chunk does not count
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
        made = self._by_simd(path, piece, (*arguments, min(times, 1)), generator, True, times)
        return piece(path, *arguments, times, generator) if made is None else made[0]

    def bookkeeping(self, path: BoundPath, figures: Callable[..., Any], *arguments: Any) -> Any:
        """`figures(path, *arguments)`: the work on a whole population between two moves."""
        if self._bookkeeping and self._traces(0) and not self._has_simd_terms():
            made = self._graph(InductorGraph, path, _figures, (figures, arguments), None, 1)
            if made is not None:
                return made[0]
        return figures(path, *arguments)

    def _evaluate_here(
        self, z: Tensor, beta: Tensor, gradient: bool, multipliers: Tensor | None
    ) -> Sequence[Tensor]:
        compiled, made = self.compiles(len(z)), None
        if self.simd_terms is not None and (compiled or self.prefers_simd):
            made = self.simd_terms(z, beta, gradient, multipliers, one_kernel=not compiled)
        return made or self.evaluator(z, beta, gradient, multipliers, compiled)

    def _iterate(
        self, path: BoundPath, piece: Piece, arguments: tuple[Any, ...], times: int
    ) -> Any:
        n, made = len(arguments[0]), None
        if self._suits_simd(path, n, True):
            made = self._graph(SimdGraph, path, _loop, (piece, arguments), None, times)
        made = made or self._by_inductor(path, piece, arguments, None, True, times)
        if made is not None:
            return made[0]
        state, *fixed = arguments
        for _ in range(times):
            state = piece(path, state, *fixed, None)
        return state

    def _by_simd(
        self,
        path: BoundPath,
        piece: Piece,
        arguments: tuple[Any, ...],
        generator: Generator | None,
        evaluates: bool,
        times: int = 1,
    ) -> tuple[Any] | None:
        if not self._suits_simd(path, len(arguments[0]), evaluates):
            return None
        return self._graph(SimdGraph, path, piece, arguments, generator, times)

    def _by_inductor(
        self,
        path: BoundPath,
        piece: Piece,
        arguments: tuple[Any, ...],
        generator: Generator | None,
        evaluates: bool,
        times: int = 1,
    ) -> tuple[Any] | None:
        n = len(arguments[0])
        whole = not evaluates or (n <= self.evaluator.chunk and self._undivided(n))
        if not (whole and self._traces(n)):
            return None
        if self._compile is not True and self._has_simd_terms():
            return None
        return self._graph(InductorGraph, path, piece, arguments, generator, times)

    def _graph(
        self,
        kind: type[InductorGraph | SimdGraph],
        path: BoundPath,
        piece: Piece,
        arguments: tuple[Any, ...],
        generator: Generator | None,
        times: int,
    ) -> tuple[Any] | None:
        """What the compiled piece returns, in a tuple; None if this `kind` cannot compile it."""
        inputs: list[Tensor] = []
        outline: Any = flatten(arguments, inputs)
        inputs = [tensor.contiguous() for tensor in inputs]
        if (key := (piece, kind, outline)) not in self.graphs:
            eager = with_compiling(path, False)
            eager.executor.prefers_simd = False
            self.graphs[key] = kind(self.evaluator.compiler, eager, piece, outline, inputs)
        graph = self.graphs[key]
        pulse()
        return None if graph.compiled is None else (graph(path.stats, inputs, generator, times),)

    def _suits_simd(self, path: BoundPath, n: int, evaluates: bool) -> bool:
        return (
            self._traces(n)
            and suits_simd(path.target, n, self.evaluator.work)
            and (not evaluates or self._undivided(n))
        )

    def _has_simd_terms(self) -> bool:
        """If so, the little that is left eager would not repay starting Inductor."""
        return self.simd_terms is not None and self.simd_terms.compiled(False) is not None

    def _traces(self, n: int) -> bool:
        return self._traceable and self.compiles(n)

    def _undivided(self, n: int) -> bool:
        """Whether this process evaluates each of `n` points, on all the data in one call."""
        return len(self.evaluator.row_chunks) == 1 and not self.ranks.share(n)


def resolve_compile(
    compile: Compile, target: Target, work: int, long_run: bool
) -> bool | Automatic:
    """The setting, with `"auto"` made into a rule.

    Convolutions run no faster compiled, and a recurrent layer is unrolled over its sequence.
    """
    if compile != "auto":
        return bool(compile)
    sampled = target.head if isinstance(target, ModulePosterior) else target
    slow = nn.Conv1d | nn.Conv2d | nn.Conv3d | nn.RNNBase | nn.RNNCellBase
    if any(isinstance(part, slow) for part in sampled.modules()):
        return False
    return Automatic(target, work, long_run)


def with_compiling(path: P, compile: bool) -> P:
    """A copy of `path` that compiles every batch or none, and adds to the same counts."""
    path = copy.copy(path)
    path.executor = copy.copy(path.executor)
    path.executor._compile = compile
    return path


def uncompiled(path: P) -> P:
    """A copy of `path` for a few batches, which would repay no compiling at all."""
    path = with_compiling(path, False)
    path.executor.prefers_simd = False
    return path


def _figures(
    path: BoundPath, figures: Callable[..., Any], arguments: tuple[Any, ...], _: None
) -> Any:
    return figures(path, *arguments)


def _loop(path: BoundPath, piece: Piece, arguments: tuple[Any, ...], _: None) -> Any:
    return marked_loop(path, piece, arguments)
