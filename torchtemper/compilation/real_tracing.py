"""Trace the ATen operations of one small call as a graph, by running them.

`make_fx` does the same with fake tensors, at a millisecond an operation and after importing Dynamo.
One particle's real tensors cost far less. They are hidden from NumPy and from Python's branches, so
no value that was seen while tracing can be frozen into the graph.
"""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node
from torch.fx.node import map_arg

from torchtemper.utils import torch_internals as internals

_aten = torch.ops.aten
_SEQUENCES = (tuple, list)
_is_composite = functools.cache(internals.is_composite)

Decomposer = Callable[[Any, Sequence[Any], dict[str, Any]], Any]
"""From an operation and its arguments to its result by way of others, or `NotImplemented`."""


def real_trace(
    fn: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    decompose: Decomposer = lambda *_: NotImplemented,
) -> tuple[Graph, dict[str, Tensor]]:
    """The graph of `fn(*inputs)`, and the tensor that each of its `get_attr` nodes stands for.

    `meta["val"]` of a node is what it gave. Any random numbers come from the global generator.
    """
    tracer = _Tracer(decompose)
    hidden = [tracer.add_input(tensor) for tensor in inputs]
    with tracer:
        outputs = list(fn(*hidden))
    tracer.graph.output(tracer.nodes_of(outputs))
    return tracer.graph, tracer.captured


def run(graph: Graph, *inputs: Tensor) -> list[Tensor]:
    """The outputs of a graph that has no `get_attr` node."""
    values: dict[Node, Any] = dict(zip(graph.find_nodes(op="placeholder"), inputs, strict=True))
    for node in graph.nodes:
        if node.op == "call_function":
            arguments, options = map_arg((node.args, node.kwargs), values.__getitem__)
            values[node] = node.target(*arguments, **options)
    returned: Any = graph.output_node().args[0]
    return [values[node] for node in returned]


def drop_unused(graph: Graph) -> None:
    """As `Graph.eliminate_dead_code`, which takes a third as long as tracing does."""
    for node in reversed(graph.nodes):
        if not (node.users or node.is_impure() or is_random(node)):
            graph.erase_node(node)


class _Hidden(Tensor):
    """A real tensor that refuses `numpy` and `tolist`, as any with `__torch_dispatch__` does."""

    __torch_function__: Any = internals.no_torch_function

    @classmethod
    def __torch_dispatch__(cls, func: Any, *_: Any, **__: Any) -> Any:  # type: ignore[override]
        raise NotImplementedError(f"{func} got a tensor that was kept from a traced call")


class _Tracer(internals.DispatchMode):
    def __init__(self, decompose: Decomposer) -> None:
        super().__init__()
        self.graph, self.captured = Graph(), dict[str, Tensor]()
        self._decompose = decompose
        self._nodes: dict[int, Node] = {}
        self._alive: list[Tensor] = []  # or their ids would be used again
        self._given: set[int] = set()  # the memory of the inputs and of captured tensors
        self._literal: set[Node] = set()  # what rests on Python's numbers alone

    def add_input(self, tensor: Tensor) -> Tensor:
        self._given.add(internals.storage_id(tensor))
        hidden: Tensor = self._adopt(tensor, self._add("placeholder", f"input_{len(self._alive)}"))
        return hidden

    def nodes_of(self, item: Any) -> Any:
        if isinstance(item, Tensor):
            return self._nodes.get(id(item)) or self._capture(item)
        return [self.nodes_of(part) for part in item] if isinstance(item, _SEQUENCES) else item

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is _aten.detach.default and id(args[0]) in self._nodes:
            with internals.no_dispatch():
                return self._adopt(func(*args), self._nodes[id(args[0])])
        # The mode is off inside this method. Its own `with` would take most of the time.
        internals.push_dispatch_mode(self)
        try:
            made = self._decompose(func, args, kwargs)
            if made is NotImplemented and _is_composite(func):  # as inside a decomposition
                made = internals.call_composite(func, *args, **kwargs)
        finally:
            internals.pop_dispatch_mode(None)
        if made is not NotImplemented:
            return made
        if func is _aten.lift_fresh.default:  # a literal, as in torch.tensor([1.0, 2.0])
            func = _aten.lift_fresh_copy.default
            self._literal.add(self.nodes_of(args[0]))
        named = {name: self.nodes_of(value) for name, value in kwargs.items()}
        node = self._add("call_function", func, tuple(self.nodes_of(args)), named)
        if self._literal.issuperset(node.all_input_nodes) and not is_random(node):
            self._literal.add(node)
        elif reveals_values(func, args):
            raise NotImplementedError(f"{func} makes a shape or a Python number of its values")
        if writes := internals.schema_of(func).is_mutable:
            self._literal.clear()  # any of them may be a view of what is written
            if _changes(func, args, kwargs, self._given):
                raise NotImplementedError(f"{func} changes a tensor that the function was given")
        with internals.no_dispatch():
            return self._adopt(func(*args, **kwargs), node, writes)

    def _add(self, kind: str, target: Any, args: Any = (), kwargs: Any = None) -> Node:
        node = self.graph.create_node(kind, target, name=f"n{len(self.graph.nodes)}")
        node.args = args  # given above, they would be searched for symbols, at twice the cost
        if kwargs:
            node.kwargs = kwargs
        return node

    def _capture(self, tensor: Tensor) -> Node:
        if type(tensor) not in (Tensor, torch.nn.Parameter):
            raise NotImplementedError(f"a tensor of the class {type(tensor).__name__}")
        self.captured[name := f"captured_{len(self.captured)}"] = tensor
        self._given.add(internals.storage_id(tensor))
        node = self._nodes[id(tensor)] = self._add("get_attr", name)
        node.meta["val"] = tensor
        return node

    def _adopt(self, made: Any, node: Node, in_place: bool = False) -> Any:
        """What the caller gets of an operation's result, which is from now on known as `node`."""
        node.meta["val"] = made
        if isinstance(made, _SEQUENCES):
            parts = [
                self._add("call_function", operator.getitem, (node, i)) for i in range(len(made))
            ]
            return type(made)([self._adopt(*pair) for pair in zip(made, parts, strict=True)])
        if isinstance(made, Tensor):
            if not in_place:
                made = internals.as_subclass(_Hidden, made)
            self._nodes[id(made)] = node
            self._alive.append(made)
        return made


def is_random(node: Node) -> bool:
    """Attention is marked as random for its dropout, which evaluation mode leaves out."""
    marked = torch.Tag.nondeterministic_seeded in getattr(node.target, "tags", ())
    return marked and "attention" not in str(node.target)


def reveals_values(func: Any, args: tuple[Any, ...]) -> bool:
    """Whether a shape or a Python number that it gives depends on a tensor's values."""
    if func is _aten.index.Tensor:
        return any(i is not None and i.dtype in (torch.bool, torch.uint8) for i in args[1])
    tags = func.tags
    return torch.Tag.data_dependent_output in tags or torch.Tag.dynamic_output_shape in tags


def _changes(func: Any, args: tuple[Any, ...], kwargs: Any, memory: set[int]) -> bool:
    """Whether `func` writes to any of this `memory`."""
    if torch.Tag.inplace_view in func.tags:
        return False
    for place, argument in enumerate(internals.schema_of(func).arguments):
        if argument.alias_info is not None and argument.alias_info.is_write:
            given = args[place] if place < len(args) else kwargs[argument.name]
            written = [given] if isinstance(given, Tensor) else given
            if not memory.isdisjoint(map(internals.storage_id, written)):
                return True
    return False
