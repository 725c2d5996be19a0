"""Cut a module's `forward` in two, before the rows first meet a sampled parameter.

`torch.fx` traces without data, so it fails on any branch that depends on the input. The operations
keep their order, and the tensors that carry all that is known of the rows cross the cut.
Frozen submodules are not traced into, so they may do as they like.
"""

import itertools
import logging
import operator
from collections import OrderedDict
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from torch import OutOfMemoryError, Tensor, fx, nn

Nodes = list[fx.Node]

_log = logging.getLogger("torchtemper")


@contextmanager
def left_whole_on(*errors: type[Exception]) -> Iterator[None]:
    """Give up splitting at one of these errors, and log it. A lack of memory is raised."""
    try:
        yield
    except (MemoryError, OutOfMemoryError):
        raise
    except errors as error:
        _log.info("The frozen layers run at every evaluation, as the split failed: %r", error)


class _Call(nn.Module):
    """Calls a module on its inputs alone, so that its other arguments keep their defaults."""

    def __init__(self, module: nn.Module, count: int) -> None:
        super().__init__()
        self.module, self.count = module, count

    def forward(self, x: Any) -> Any:
        return self.module(*(x[i] for i in range(self.count)))


class _Tracer(fx.Tracer):
    def __init__(self, sampled: set[int]) -> None:
        super().__init__()
        self.sampled = sampled

    def call_module(self, m: nn.Module, forward: Any, args: Any, kwargs: Any) -> Any:
        if m not in self.root.modules():  # made on the spot, as in `nn.ReLU()(x)`
            return forward(*args, **kwargs)
        return super().call_module(m, forward, args, kwargs)

    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return not self.is_sampled(m) or super().is_leaf_module(m, module_qualified_name)

    def is_sampled(self, part: nn.Module | Tensor) -> bool:
        held = part.parameters() if isinstance(part, nn.Module) else [part]
        return any(id(tensor) in self.sampled for tensor in held)


def split_frozen(
    module: nn.Module, names: Collection[str], count: int
) -> Iterator[tuple[nn.Module, nn.Module]]:
    """Pairs with `module(*x) = head(*trunk(*x))` for `count` inputs, the longest trunk first.

    The trunk holds none of the named parameters, and the head holds them under the same names.
    Both share their layers with `module`. Python code can mislead a trace, so check the pair.
    """
    root = _Call(module, count)
    tracer = _Tracer({id(p) for name, p in module.named_parameters() if name in names})
    nodes, parts, holders = [], {}, set()
    with left_whole_on(Exception):  # it ran on real tensors, and may refuse a symbolic one any way
        nodes = list(tracer.trace(root).nodes)[1:]
    for node in nodes:
        if node.op in ("call_module", "get_attr"):
            part = operator.attrgetter(node.target)(root)
            node.target = node.target.removeprefix("module.")
            parts[node.target] = part
            holders |= {node} if tracer.is_sampled(part) else set()
    x = nodes[:count]
    of_rows, of_draws = _downstream(nodes, set(x)), _downstream(nodes, holders)
    counts, shapes = _row_counts(x)
    meeting = next((i for i, node in enumerate(nodes) if node in of_rows and node in of_draws), 0)
    for cut in range(meeting, count, -1):
        after = [node for node in nodes[cut:] if node not in counts | shapes]
        needed = {source for node in after for source in node.all_input_nodes} - set(after)
        features = [node for node in nodes if node in (needed & of_rows) - counts]
        constants = (needed | of_draws) - of_rows
        for node in reversed(nodes[:cut]):
            constants |= set(node.all_input_nodes) if node in constants else set()
        trunk = [node for node in nodes[count:cut] if node not in of_draws]
        head = [node for node in nodes[:cut] if node in constants] + after[:-1]
        yield (
            _module(parts, x, trunk, features[0] if len(features) == 1 else tuple(features), set()),
            _module(parts, features, head, after[-1].args[0], counts & needed),
        )


def _downstream(nodes: Nodes, sources: set[fx.Node]) -> set[fx.Node]:
    reached = set(sources)
    for node in nodes:
        if not reached.isdisjoint(node.all_input_nodes):
            reached.add(node)
    return reached


def _row_counts(x: Nodes) -> tuple[set[fx.Node], set[fx.Node]]:
    """The nodes for `x.size(0)` or `x.shape[0]`, and the shapes that serve nothing else."""
    counts, shapes = set(), set()
    for node in (user for source in x for user in source.users):
        call = (node.target, *node.args[1:], *node.kwargs.values())
        if call == ("size", 0):
            counts.add(node)
        elif call in (("size",), (getattr, "shape")):
            first = {u for u in node.users if (u.target, *u.args) == (operator.getitem, node, 0)}
            counts |= first
            shapes |= {node} if first == set(node.users) else set()
    return counts, shapes


def _module(
    parts: dict[str, Any], sources: Nodes, nodes: Nodes, output: Any, counts: set[fx.Node]
) -> nn.Module:
    """The map from `sources` through `nodes` to `output`. A plain chain becomes a `Sequential`."""
    chain = len(sources) == 1 and all(
        (node.op, node.args, node.kwargs) == ("call_module", (previous,), {})
        for previous, node in itertools.pairwise([*sources, *nodes])
    )
    if chain and nodes and output is nodes[-1]:
        stack = _stack([(str(node.target), parts[str(node.target)]) for node in nodes])
        if stack is not None:
            return stack
    graph = fx.Graph()
    copies = {source: graph.placeholder(f"x{i}") for i, source in enumerate(sources)}
    for node in counts:
        copies[node] = graph.call_method("size", (copies[sources[0]], 0))
    for node in nodes:
        copies[node] = graph.node_copy(node, copies.__getitem__)
    graph.output(fx.map_arg(output, copies.__getitem__))
    return fx.GraphModule(parts, graph)


def _stack(layers: list[tuple[str, nn.Module]]) -> nn.Module | None:
    """Nested `Sequential`s that run the layers in order under their dotted names, if any can."""
    if [name for name, _ in layers] == [""]:
        return layers[0][1]
    children: OrderedDict[str, nn.Module] = OrderedDict()
    for first, group in itertools.groupby(layers, lambda layer: layer[0].partition(".")[0]):
        if not first or first in children or hasattr(nn.Sequential, first):
            return None
        if (child := _stack([(name.partition(".")[2], part) for name, part in group])) is None:
            return None
        children[first] = child
    return nn.Sequential(children)
