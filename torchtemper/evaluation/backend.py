"""What the executor asks of a back end, which is one way of compiling."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, NamedTuple, Protocol

from torch import Generator, Tensor

from torchtemper.compilation.compiler import Compiler
from torchtemper.compilation.tracing import RandomFunction
from torchtemper.evaluation.evaluator import Evaluator
from torchtemper.evaluation.stats import Counted, EvaluationStats
from torchtemper.targets.base import Target
from torchtemper.utils.flattening import over_chunks

Piece = Callable[..., Any]
"""`piece(path, *arguments, generator)`: tensor operations alone, with no state of its own. Its
first argument has a length, the number of particles."""

Form = Literal["once", "iterated", "with loop", "population"]
"""How a piece runs: once; again and again on its own first argument; once, around a loop of its
own; or once on a whole population, whose particles it may mix."""

_MOST_SHAPES = 8  # of one function; batches padded to lengths of their own would never end


class Graph(Protocol):
    """A piece, compiled for arguments of one outline. `compiled` is None if that failed."""

    compiled: Any

    def __call__(
        self, stats: EvaluationStats, inputs: list[Tensor], generator: Generator | None, times: int
    ) -> Any: ...


class Function(NamedTuple):
    """`fn(generator, *inputs)`, through which a handful of points pass very many times.

    Attributes:
        name: Functions of one name share their code.
        inputs: Contiguous examples. The first `own` of them have a row for each point.
        fixed: So many inputs at the end never change, and calls leave them out.
        work: The tensor elements that one point computes.
        chunk: The most points whose work fits in memory together.
    """

    name: Hashable
    fn: RandomFunction
    inputs: Sequence[Tensor]
    own: int
    fixed: int = 0
    work: int = 0
    chunk: int | None = None

    def in_chunks(self, fn: RandomFunction) -> RandomFunction:
        """`fn`, which takes all the inputs of one chunk, as a function of those that change."""
        rest, own, size = self.inputs[len(self.inputs) - self.fixed :], self.own, self.chunk
        if size is None:
            return lambda generator, *free: fn(generator, *free, *rest)
        return lambda generator, *free: over_chunks(
            lambda *part: tuple(fn(generator, *part, *free[own:], *rest)), free[:own], size, False
        )


class Backend:
    """Compiles for one bound path. A method returns None for work that it leaves to the next.

    Attributes:
        slow_to_start: Its first use takes many seconds, which small gains would not repay.
        any_size: One compilation of the terms serves batches of every size.
        in_use: It has made such a compilation.
    """

    slow_to_start = any_size = in_use = False

    def __init__(
        self, evaluator: Evaluator, target: Target, compiler: Compiler, stateless: bool
    ) -> None:
        self.evaluator, self.target, self.compiler = evaluator, target, compiler
        self.stateless = stateless
        self.functions: dict[Hashable, dict[Hashable, Any]] = {}

    def terms(
        self, z: Tensor, beta: Tensor, gradient: bool, multipliers: Tensor | None, large: bool
    ) -> Sequence[Tensor] | None:
        """What the evaluator gives. A `large` batch would repay compiling for its own sake."""
        return None

    def takes(self, n: int, form: Form, evaluates: bool) -> bool:
        """Whether to try a piece of this form on `n` particles."""
        return False

    def graph(
        self, path: Counted, piece: Piece, form: Form, outline: Hashable, inputs: list[Tensor]
    ) -> Graph:
        """A piece that it `takes`. `path` runs eagerly."""
        raise NotImplementedError

    def function(self, function: Function) -> RandomFunction | None:
        """The function of the inputs that change, which must be contiguous."""
        return None

    def row_sum(self, function: Function) -> Callable[..., Callable[..., Sequence[Tensor]]] | None:
        """For a weighted sum over rows of data: from the weights and rows to a function of points.

        The inputs that are not the points' own are the weights, and then the data's columns.
        """
        return None

    def has_terms(self, gradient: bool) -> bool:
        """Whether it can compile the terms for batches of any size, which it tries if need be."""
        return False

    def repays(self, evaluations: int) -> bool:
        """Whether so many evaluations, in batches of any size, outlast compiling the terms."""
        return False

    def errors(self, z: Tensor) -> list[Tensor]:
        """For each compilation of the terms that takes any batch, its `[n]` errors at β = 1."""
        return []

    def _once(self, name: Hashable, shapes: Hashable, build: Callable[[], Any]) -> Any:
        built = self.functions.setdefault(name, {})
        if shapes not in built and len(built) < _MOST_SHAPES:
            built[shapes] = build()
        return built.get(shapes)
