"""Trace a function of tensors, gradients included, as a graph that holds no data."""

import functools
import math
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor

from torchtemper.compilation.formulas import BATCH_FORMULAS, FORMULAS, in_memory
from torchtemper.compilation.real_tracing import drop_unused, is_random, real_trace
from torchtemper.utils.randomness import seeded
from torchtemper.utils.scopes import without_validation
from torchtemper.utils.torch_internals import aten_operation, fake_trace

TensorFunction = Callable[..., Sequence[Tensor]]
RandomFunction = Callable[..., Sequence[Tensor]]
"""Takes a generator, then tensors. It draws only by `torch.rand` and `torch.randn`."""

_aten = torch.ops.aten
_tracing: ContextVar[str | None] = ContextVar("tracing", default=None)


_Kind = tuple[Callable[..., Tensor], torch.dtype, torch.device]


class Noise:
    """A graph's calls of `torch.rand` and `torch.randn`, served from one tensor of each kind.

    For the graph of one particle, that tensor holds the numbers of `n` particles in turn.
    """

    def __init__(self) -> None:
        self.calls: list[tuple[_Kind, int]] = []
        self.totals: dict[_Kind, int] = {}

    def add(self, kind: _Kind, size: int) -> int:
        """Note a call, and return where its numbers start."""
        start = self.totals.get(kind, 0)
        self.calls.append((kind, size))
        self.totals[kind] = start + size
        return start

    def draw(self, generator: Generator | None) -> list[Tensor]:
        return [_draw(kind, size, generator) for kind, size in self.totals.items()]

    def in_order(self, generator: Generator, n: int = 1) -> list[Tensor]:
        """The very numbers that the function itself would draw from `generator`."""
        parts = [(kind, _draw(kind, n * size, generator).view(n, -1)) for kind, size in self.calls]
        return [
            torch.cat([part for own, part in parts if own == kind], 1).view(-1)
            for kind in self.totals
        ]


@dataclass(frozen=True, eq=False)
class Trace:
    """`graph(*noise, *constants, *inputs)`, a function of nothing else.

    Attributes:
        constants: The tensors that the function captured, such as its data.
        literals: The ids of those that it wrote out itself, as in `torch.tensor([1.0, 2.0])`.
    """

    graph: torch.fx.Graph
    noise: Noise
    constants: list[Tensor]
    literals: set[int]

    def calls(self, operation: object) -> bool:
        return any(node.target is operation for node in self.graph.nodes)

    @functools.cached_property
    def module(self) -> torch.fx.GraphModule:
        return torch.fx.GraphModule(torch.nn.Module(), self.graph)


def is_tracing() -> bool:
    """The code is being traced, so many small operations will cost no more than one."""
    return _tracing.get() is not None


def is_tracing_batch() -> bool:
    """It is being traced for a whole batch, whose vectors will lie along the last axes."""
    return _tracing.get() == "batch"


def patched(tensor: Tensor, value: float, fresh: bool = False) -> Tensor:
    """`value` in place of NaN and ±inf, where the gradient at those does not matter.

    The gradient passes straight through, since masking it takes five operations.
    A `fresh` tensor, which nothing else holds, is not copied.
    """
    if not tensor.requires_grad:
        return tensor.nan_to_num(value, value, value)
    if is_tracing():  # a graph takes no writes
        return _Patched.apply(tensor, value)
    own = tensor if fresh else tensor.clone()
    own.detach().nan_to_num_(value, value, value)
    return own


class _Patched(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor, value: float) -> Tensor:
        return tensor.nan_to_num(value, value, value)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return gradient, None


def stored(tensor: Tensor) -> Tensor:
    """The same tensor. A compiled graph computes it and its gradient once, not at each use."""
    return _Stored.apply(tensor) if is_tracing() else tensor


class _Stored(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        return in_memory(tensor)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return in_memory(gradient)


def loop_edge(tensors: list[Tensor], last: bool) -> list[Tensor]:
    """Copies of a loop's state. A graph shows by them where the loop's body begins or ends."""
    return loop_edge_operation()(tensors, last)


@functools.cache
def loop_edge_operation() -> Any:
    """The operation that stands for `loop_edge` in a graph."""
    name = "torchtemper::loop_edge"
    torch.library.define(name, "(Tensor[] tensors, bool last) -> Tensor[]")
    torch.library.impl(name, "default", lambda tensors, _: [t.clone() for t in tensors])
    return torch.ops.torchtemper.loop_edge.default


def trace(fn: TensorFunction, inputs: Sequence[Tensor], batch: bool = True) -> Trace:
    """Captured tensors become inputs, so that equal graphs can share one compilation."""
    token = _tracing.set("batch" if batch else "particle")
    try:
        with without_validation(), seeded(0, 0, inputs[0].device):
            graph, captured = (_trace_batch if batch else real_trace)(fn, inputs)
    finally:
        _tracing.reset(token)
    check = aten_operation("linalg_check_errors")
    if any(node.target is check and not node.is_impure() for node in graph.nodes):
        raise NotImplementedError("this PyTorch would drop the check that a matrix has factored")
    drop_unused(graph)
    constants, literals = _lift_constants(graph, captured)
    return Trace(graph, _lift_noise(graph), constants, literals)


def _trace_batch(
    fn: TensorFunction, inputs: Sequence[Tensor]
) -> tuple[torch.fx.Graph, dict[str, Tensor]]:
    # Fake tensors make a detour through NumPy fail, where real ones would freeze its result.
    module = fake_trace(lambda *args: fn(*args), FORMULAS | BATCH_FORMULAS)(*inputs)
    module.graph.set_codegen(torch.fx.graph.CodeGen())
    names = [node.target for node in module.graph.find_nodes(op="get_attr")]
    return module.graph, {name: getattr(module, name) for name in names}


def _lift_constants(
    graph: torch.fx.Graph, captured: dict[str, Tensor]
) -> tuple[list[Tensor], set[int]]:
    constants, literals = list[Tensor](), set[int]()
    first, inputs = next(iter(graph.nodes)), dict[int, torch.fx.Node]()
    for node in graph.find_nodes(op="get_attr"):
        tensor = captured[node.target]
        for user in node.users:
            if user.target is _aten.lift_fresh_copy.default:
                user.target, tensor = _aten.clone.default, tensor.clone()  # it may share an array
                literals.add(id(tensor))
        if id(tensor) not in inputs:
            with graph.inserting_before(first):
                inputs[id(tensor)] = graph.placeholder(f"constant_{len(constants)}")
            constants.append(tensor)
        node.replace_all_uses_with(inputs[id(tensor)])
        graph.erase_node(node)
    return constants, literals


def _lift_noise(graph: torch.fx.Graph) -> Noise:
    """A compiled graph cannot use a generator, and one large draw costs less than many small."""
    first, noise, inputs = next(iter(graph.nodes)), Noise(), dict[_Kind, torch.fx.Node]()
    draws: dict[Any, Any] = {_aten.rand: torch.rand, _aten.randn: torch.randn}
    looping = False
    for node in list(graph.nodes):
        looping ^= node.target is loop_edge_operation()
        if not is_random(node):
            continue
        draw, value = draws.get(getattr(node.target, "overloadpacket", None)), node.meta["val"]
        if draw is None or looping:  # each pass of a loop would get the same numbers
            raise NotImplementedError(f"{node.target} draws random numbers")
        kind, size = (draw, value.dtype, value.device), math.prod(value.shape)
        if kind not in inputs:
            with graph.inserting_before(first):
                inputs[kind] = graph.placeholder(f"noise_{len(inputs)}")
        with graph.inserting_before(node):
            span = (inputs[kind], 0, noise.add(kind, size), size)
            part = graph.call_function(_aten.narrow.default, span)
            shaped = graph.call_function(_aten.view.default, (part, list(value.shape)))
        node.replace_all_uses_with(shaped)
        graph.erase_node(node)
    return noise


def _draw(kind: _Kind, size: int, generator: Generator | None) -> Tensor:
    draw, dtype, device = kind
    return draw(size, generator=generator, dtype=dtype, device=device)
