"""Some draws of a posterior as one module, which needs nothing but PyTorch to run."""

import itertools
from typing import Any

import torch
from torch import Tensor, fx, nn

from torchtemper.nn.data.encoding import Inputs
from torchtemper.nn.forward.hooks import PassInputs, remove_hooks
from torchtemper.nn.forward.networks import copy_of
from torchtemper.nn.forward.outputs import PickOutput
from torchtemper.nn.forward.probing import first_rows
from torchtemper.nn.forward.wrappers import load_draw
from torchtemper.nn.likelihoods.base import Named
from torchtemper.nn.model import Model
from torchtemper.utils.scopes import without_validation
from torchtemper.utils.trees import leaves, map_leaves

MEMBERS = 32


class _Graph:
    """A graph under construction, with the modules and tensors that it refers to."""

    def __init__(self) -> None:
        self.graph, self.parts = fx.Graph(), dict[str, Any]()
        self._tracer = fx.proxy.GraphAppendingTracer(self.graph)

    def placeholder(self, name: str) -> Any:
        return self._tracer.create_proxy("placeholder", name, (), {})

    def buffer(self, name: str, tensor: Tensor) -> Any:
        self.parts[name] = tensor.clone()
        return self._tracer.create_proxy("get_attr", name, (), {})

    def call(self, name: str, module: nn.Module, *args: Any) -> Any:
        """A call of `module`, with the work of the target's hooks written into the graph."""
        hooks, kwargs = remove_hooks(module), dict[str, Any]()
        for hook in hooks:
            args, kwargs = hook(None, args, {}) if isinstance(hook, PassInputs) else (args, kwargs)
        self.parts[name] = module
        output = self._tracer.create_proxy("call_module", name, args, kwargs)
        for hook in hooks:
            output = hook(None, (), output) if isinstance(hook, PickOutput) else output
        return output

    def module(self, output: Any) -> nn.Module:
        self.graph.output(self._tracer.create_arg(output))
        return fx.GraphModule(self.parts, self.graph, "Ensemble").eval().requires_grad_(False)


def ensemble(model: Model, points: Named, probe: Inputs, std: bool) -> nn.Module:
    """The map from inputs to the predictive mean over `points`, and perhaps its spread.

    Args:
        probe: Some encoded rows.
    """
    model.tidy(probe)
    graph, head, features = _Graph(), model.split.head, model.features(first_rows(probe))
    x = _standardized_inputs(graph, model)
    if model.split.trunk is not None:
        made = graph.call("trunk", copy_of(model.split.trunk), *x)
        x = [made] if len(features) == 1 else [made[i] for i in range(len(features))]
    base, outputs = copy_of(head.module), []
    frozen = [p for name, p in base.named_parameters() if name not in head.shapes]
    for i in range(len(leaves(points)[0])):
        member = copy_of(base, shared=frozen)
        load_draw(member, {name: values[i] for name, values in points.items()}, head)
        outputs.append(graph.call(f"member_{i}", member, *x))
    stacked = map_leaves(lambda *each: torch.stack(each), *outputs)
    moments = graph.call("moments", _moments(model, points, features, std), *leaves(stacked))
    return graph.module(moments)


def _standardized_inputs(graph: _Graph, model: Model) -> list[Any]:
    encoder, inputs = model.encoder, []
    keys = encoder.schema.keys
    names = [key if isinstance(key, str) else f"x{key}" * (len(keys) > 1) or "x" for key in keys]
    given = [graph.placeholder(n if n.isidentifier() else f"x{i}") for i, n in enumerate(names)]
    one = graph.buffer("one", encoder.like.new_ones(()))
    for i, (key, x) in enumerate(zip(keys, given, strict=True)):
        if key in encoder.x_scales:
            shift, spread = encoder.x_scales[key].tensors(encoder.like)
            x = (x - graph.buffer(f"shift_{i}", shift)) / graph.buffer(f"spread_{i}", spread)
        inputs.append(x.type_as(one) if key in encoder.floats else x)
    return inputs


def _moments(model: Model, points: Named, features: Inputs, std: bool) -> nn.Module:
    """The likelihood's part, recorded as PyTorch's own operations for any number of rows."""
    from torch.fx.experimental.proxy_tensor import make_fx

    output = model.outputs(points, features)
    predictive = model.likelihood.predictive(output, points)
    if predictive.kind == "no moments":
        raise ValueError(
            "The likelihood's distribution has no formula for its mean and variance. Serve "
            "modules from target.load instead."
        )
    in_module = model.network.weights(points).keys()
    shared = {k: v.clone() for k, v in points.items() if k not in in_module}
    count = len(leaves(points)[0])
    weights = model.encoder.like.new_full((count,), 1 / count)
    shift, spread = model.encoder.like.new_zeros(()), model.encoder.like.new_ones(())
    if (scale := model.encoder.y_scale) is not None:
        shift, spread = scale.for_rows(predictive.means.shape[2:]).tensors(weights)

    def moments(*stacked: Tensor) -> Any:
        given = dict(zip(output, stacked, strict=True)) if isinstance(output, dict) else stacked[0]
        mean, deviation = model.likelihood.predictive(given, shared).moments(weights)
        return (shift + spread * mean, spread * deviation) if std else shift + spread * mean

    # A number of rows that no other axis has, lest the trace take the two to be always equal.
    taken = {size for tensor in leaves(output) for size in tensor.shape}
    rows = next(size for size in itertools.count(2) if size not in taken)
    picks = torch.arange(rows, device=weights.device) % len(features[0])
    examples = [
        tensor.contiguous() if axis is None else tensor.index_select(axis + 1, picks).contiguous()
        for tensor, axis in zip(leaves(output), model.row_axes.values(), strict=True)
    ]
    with without_validation():
        traced = make_fx(moments, tracing_mode="symbolic", _allow_non_fake_inputs=True)(*examples)
    traced.graph.eliminate_dead_code()
    return _without_metadata(traced)


def _without_metadata(traced: fx.GraphModule) -> nn.Module:
    """A copy that holds no fake tensors, which could not be pickled."""
    graph = fx.Graph()
    nodes = traced.graph.find_nodes(op="placeholder")
    copies = {node: graph.placeholder(f"output_{i}") for i, node in enumerate(nodes)}
    output = graph.graph_copy(traced.graph, copies)
    graph.output(output[0] if isinstance(output, list | tuple) and len(output) == 1 else output)
    for node in graph.nodes:
        node.meta = {}
    return fx.GraphModule(traced, graph)
