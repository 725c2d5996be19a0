"""Rewrite a traced graph for the SIMD back end, before any C++ is written."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.fx import Graph, GraphModule, Node

from torchtemper.compilation.real_tracing import drop_unused, real_trace, run
from torchtemper.compilation.simd.decompositions import decompose
from torchtemper.utils.torch_internals import aten_operation, schema_of

_aten = torch.ops.aten
_MANY_SELECTIONS = 4  # from one tensor; with fewer, the zeros around each cost little
_LEAST_SELECTED = 0.25  # of its slices, as each of the others takes a statement too
_UNSAFE_VIEW = aten_operation("unsafe_view")  # whose schema hides its alias
_OUT_OF_PLACE = {
    _aten.masked_fill_.Scalar: _aten.masked_fill.Scalar,
    _aten.logical_and_.default: _aten.logical_and.default,
    _aten.add_.Tensor: _aten.add.Tensor,
    _aten.sub_.Tensor: _aten.sub.Tensor,
    _aten.mul_.Tensor: _aten.mul.Tensor,
    _aten.div_.Tensor: _aten.div.Tensor,
    _aten.addcmul_.default: _aten.addcmul.default,
}


def in_core_operations(traced: Graph, examples: Sequence[Tensor]) -> Graph:
    """The graph in few kinds of operation, none of them in place, and none done twice."""
    for node in traced.nodes:
        _put_out_of_place(node)
    pure: Callable[..., Sequence[Tensor]] = functools.partial(run, traced)
    if any(_writes(node) for node in traced.nodes):
        pure = torch.func.functionalize(pure)
    else:
        _stack_selections(traced)
    graph, captured = real_trace(pure, examples, decompose)
    if captured:
        raise NotImplementedError("a decomposition with a tensor of its own")
    first: dict[str, Node] = {}
    for node in list(graph.nodes):
        key = repr((node.target, node.args, node.kwargs))
        if node.op == "call_function" and first.setdefault(key, node) is not node:
            node.replace_all_uses_with(first[key])
    drop_unused(graph)
    return graph


def _writes(node: Node) -> bool:
    return getattr(schema_of(node.target), "is_mutable", False)


def _put_out_of_place(node: Node) -> None:
    """Gradients often write into a fresh tensor, and functionalising that imports Dynamo."""
    target: Any = node.target
    if target not in _OUT_OF_PLACE:
        return
    source: Any = node.args[0]
    schema = schema_of(source.target)
    fresh = schema is not None and schema.returns[0].alias_info is None
    fresh &= source.target is not _UNSAFE_VIEW
    if fresh and len(source.users) == 1:
        node.target = _OUT_OF_PLACE[target]


def _stack_selections(graph: Graph) -> None:
    """Put the gradients of `x[:, 0]`, `x[:, 1]`, ... side by side, where autograd adds them up.

    Each term of that sum is as large as `x`, so a loop over time steps would cost their square.
    """
    for node in graph.find_nodes(op="call_function", target=_aten.slice_backward.default):
        if (part := node.args[0]).meta["val"].shape == node.meta["val"].shape:
            node.replace_all_uses_with(part)  # PyTorch 2.8 makes a slice of every `:`
    drop_unused(graph)
    seen = set[Node]()
    for total in list(reversed(graph.nodes)):
        if total in seen or not _is_plain_sum(total):
            continue
        terms, waiting = list[Any](), list[Any](total.args)
        while waiting:
            if _is_plain_sum(term := waiting.pop()) and len(term.users) == 1:
                seen.add(term)
                waiting += term.args
            else:
                terms.append(term)
        selections = [t for t in terms if t.target is _aten.select_backward.default]
        if len(selections) < _MANY_SELECTIONS:
            continue
        _, sizes, dim, _ = selections[0].args
        if len(selections) >= _LEAST_SELECTED * sizes[dim]:
            with graph.inserting_before(total):
                total.replace_all_uses_with(_stacked(graph, terms, dim))
    drop_unused(graph)


def _is_plain_sum(node: Node) -> bool:
    """Of two different tensors, each with the shape and dtype of the result."""
    if node.target is not _aten.add.Tensor or node.kwargs or len(node.all_input_nodes) != 2:
        return False
    values: list[Any] = [each.meta.get("val") for each in (node, *node.all_input_nodes)]
    return all(v is not None for v in values) and len({(v.shape, v.dtype) for v in values}) == 1


def _stacked(graph: Graph, terms: list[Any], dim: int) -> Node:
    """The sum of `terms`, with the gradients of selections along `dim` as one of them."""
    length, parts, others = terms[0].meta["val"].shape[dim], dict[int, list[Node]](), []
    for term in terms:
        if term.target is _aten.select_backward.default and term.args[2] == dim:
            parts.setdefault(term.args[3] % length, []).append(term.args[0])
        else:
            others.append(term)

    def total(nodes: list[Node]) -> Node:
        return functools.reduce(lambda *pair: graph.call_function(_aten.add.Tensor, pair), nodes)

    zeros = graph.call_function(_aten.zeros_like.default, (next(iter(parts.values()))[0],))
    slices = [total(parts.get(index, [zeros])) for index in range(length)]
    return total([graph.call_function(_aten.stack.default, (slices, dim)), *others])


def function_for(graph: Graph, nodes: Sequence[Node]) -> Callable[..., Sequence[Tensor]]:
    """Takes the graph's inputs, and computes only these nodes."""
    needed, waiting = set(nodes), list(nodes)
    while waiting:
        waiting += (found := set(waiting.pop().all_input_nodes) - needed)
        needed |= found
    part, copies = Graph(), dict[Node, Node]()
    for node in graph.nodes:
        if node in needed or node.op == "placeholder":
            copies[node] = part.node_copy(node, copies.__getitem__)
    part.output([copies[node] for node in nodes])
    return GraphModule(torch.nn.Module(), part).forward
