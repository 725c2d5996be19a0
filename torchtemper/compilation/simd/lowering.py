"""Turn one particle's graph into a program, and choose which of its tensors to store."""

import contextlib
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, Node
from torch.fx.node import map_arg

from torchtemper.compilation.simd.elementwise import (
    FORMS,
    WITH_OPTIONS,
    Form,
    apply,
    converted,
    quick_quotient,
)
from torchtemper.compilation.simd.operations import OTHERS, VIEWS, split
from torchtemper.compilation.simd.values import Program, Value
from torchtemper.compilation.tracing import loop_edge_operation

_WORTH_LEAVING = 2000  # cycles
_CACHED = 512  # elements of a tensor that will still be in the first cache when it is read
_WORTH_STORING = {True: 10, False: 16}  # cycles an element, for those and for larger ones
_LONGEST_FORMULA = {True: 24, False: 96}  # operations, likewise; a loop would chain thousands
_READERS = {"amax", "amin", "mm", "bmm"}
_SUMS = {"sum", "mean", "mm", "bmm"}
_STEPS = {"eq", "ne", "lt", "le", "gt", "ge", "sign", "floor", "ceil", "_to_copy"}


def lower(
    program: Program, graph: Graph, inputs: Sequence[Value], leave: Callable[[Node], Value]
) -> list[Value]:
    """The outputs of a graph of core ATen operations that changes nothing in place.

    What is the same for all the particles, and unknown or costly, it may `leave` to PyTorch.
    """
    given = zip(graph.find_nodes(op="placeholder"), inputs, strict=True)
    known: dict[Node, Any] = {node: value for node, value in given if value.size}
    shared = {node for node, value in known.items() if not value.varies}
    exact = _before_steps(graph)

    def look_up(node: Node) -> Any:
        if node not in known:
            raise NotImplementedError(node.target)
        return known[node]

    def value_of(node: Node) -> Any:
        made = _lower(program, node, node in exact, *map_arg((node.args, node.kwargs), look_up))
        if not (isinstance(made, Value) and made.cost):
            return made
        if len(made.steps) > _LONGEST_FORMULA[made.size <= _CACHED]:
            return program.stored(made)
        # In one loop, a logarithm would wait for each exponential. Two loops keep a core busy.
        if len(node.users) == 1 and not _is_log_of_exp(node, made):
            return made
        if made.cost >= _WORTH_STORING[made.size <= _CACHED] or _needs_memory(node):
            return program.stored(made)
        # All its users must see one value, or a difference that should be zero would not be.
        return apply(program, Form("rounded({})", 0), made) if made.kind == "vec" else made

    for node in [node for node in graph.nodes if node.op not in ("placeholder", "output")]:
        if node.target is loop_edge_operation() or not shared.issuperset(node.all_input_nodes):
            known[node] = value_of(node)
            continue
        shared.add(node)
        wasted = program.wasted
        with contextlib.suppress(NotImplementedError):
            known[node] = value_of(node)
        if node not in known or program.wasted > wasted + _WORTH_LEAVING:
            program.wasted = wasted
            if isinstance(node.meta.get("val"), Tensor):
                with contextlib.suppress(NotImplementedError):
                    known[node] = leave(node)
    returned: Any = graph.output_node().args[0]
    return [program.latest(look_up(node)) for node in returned]


def is_known(operation: Any) -> bool:
    """Whether there is a rule for an ATen operation of this name."""
    name = _name_of(operation)
    return name == "split_with_sizes" or any(
        name in t for t in (VIEWS, OTHERS, WITH_OPTIONS, FORMS)
    )


def _is_log_of_exp(node: Node, made: Value) -> bool:
    return made.cost >= FORMS["exp"].cost and _name(next(iter(node.users))) in ("log", "log1p")


def _needs_memory(node: Node) -> bool:
    """`x - x.amax()` must reach exactly zero, and each matrix product would store its own copy."""
    return any(
        _name(user) in _READERS or (_name(user) in VIEWS and _needs_memory(user))
        for user in node.users
    )


def _before_steps(graph: Graph) -> set[Node]:
    """The nodes whose last bit can flip a comparison, before a sum has rounded it anyway."""
    found = set[Node]()
    for node in reversed(graph.nodes):
        if _name(node) in _STEPS or (node in found and _name(node) not in _SUMS):
            found.update(node.all_input_nodes)
    return found


def _name(node: Node) -> str | None:
    return _name_of(node.target)


@functools.cache
def _name_of(operation: Any) -> str | None:
    return str(operation).split(".")[1] if str(operation).startswith("aten.") else None


def _lower(program: Program, node: Node, exact: bool, arguments: Any, options: Any) -> Any:
    if node.target is operator.getitem:
        return arguments[0][arguments[1]]
    if node.target is loop_edge_operation():
        return program.edge(arguments[0])
    name, result = _name(node), node.meta.get("val")
    if name == "split_with_sizes":
        return split(*arguments, **options)
    if not isinstance(result, Tensor) or not result.numel():
        raise NotImplementedError(node.target)
    shape = tuple(result.shape)
    if name in VIEWS:
        made = VIEWS[name](program, shape, *arguments, **options)
    elif name == "sum" and _is_count(node) and arguments[0].varies:
        made = OTHERS[name](program, shape, *arguments, **options)  # exact, as a real number
    else:
        _check_types(program, node)
        if name in OTHERS:
            made = OTHERS[name](program, shape, *arguments, **options)
        elif name == "div" and not options and not exact:
            made = quick_quotient(program, *arguments)
        elif name in WITH_OPTIONS:
            made = WITH_OPTIONS[name](program, *arguments, **options)
        elif name in FORMS and not options:
            made = apply(program, FORMS[name], *arguments)
        else:
            raise NotImplementedError(node.target)
        made = converted(made, program.kinds[result.dtype])
    if made.shape != shape or (name in VIEWS and result.dtype != _dtype(node.args[0])):
        raise NotImplementedError(node.target)
    return made


def _is_count(node: Any) -> bool:
    """A sum of bools, as in `amax`'s gradient. `_check_types` lets only real results use it."""
    terms = node.args[0].meta["val"]
    return terms.dtype == torch.bool and _dtype(node) == torch.int64 and terms.numel() < 2**24


def _check_types(program: Program, node: Node) -> None:
    """Data of another dtype are converted as read, which is right only where PyTorch does too."""
    operands = {_dtype(source) for source in node.all_input_nodes}
    if _dtype(node) != program.real and not {_dtype(node), *operands} <= program.kinds.keys():
        raise NotImplementedError(f"{node.target} in {_dtype(node)}")


def _dtype(node: Any) -> torch.dtype:
    return node.meta["val"].dtype
