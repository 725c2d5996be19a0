"""Trace a function of tensors, gradients included, and compile it with Inductor."""

import operator
import warnings
from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchtemper.runtime.checks import TemperWarning
from torchtemper.runtime.modes import without_validation

TensorFunction = Callable[..., tuple[Tensor, ...]]

_KEPT_GRAPHS = 64
_graphs: OrderedDict[Any, TensorFunction] = OrderedDict()


class Compiler:
    """Compiles functions for one sampler, and says once why if it has to stay eager."""

    def __init__(self) -> None:
        self.failure: str | None = None

    def __call__(self, fn: TensorFunction, inputs: tuple[Tensor, ...]) -> TensorFunction:
        """`fn` compiled for inputs of these shapes, or `fn` itself."""
        if self.failure is not None:
            return fn
        expected = fn(*inputs)  # an error here is the model's, not the compiler's
        try:
            compiled = _compile(fn, inputs)
            _check_agreement(compiled(*inputs), expected)
        except Exception as error:
            reason = str(error).strip().partition("\n")[0][:200]
            self.failure = f"{type(error).__name__}: {reason}"
            warnings.warn(
                f"The density could not be compiled ({self.failure}), so it runs in eager mode. "
                "The answer is unaffected. Compiling needs a C++ compiler and a likelihood of "
                "plain tensor operations; pass compile=False to skip the attempt.",
                TemperWarning,
                stacklevel=2,
            )
            return fn
        return compiled


def _compile(fn: TensorFunction, inputs: tuple[Tensor, ...]) -> TensorFunction:
    from torch.fx.experimental.proxy_tensor import make_fx

    # Fake tensors make a detour through NumPy fail, where real ones would freeze its result.
    with without_validation():
        trace = make_fx(lambda *args: fn(*args), tracing_mode="fake", _allow_non_fake_inputs=True)
        graph = trace(*inputs)
    constants = _lift_constants(graph)
    key = (graph.code, *((t.shape, t.stride(), t.dtype, t.device) for t in (*constants, *inputs)))
    if key not in _graphs:
        known = torch._inductor.list_options()
        options: Any = {name: True for name in ["cpp.use_decompose_tanh"] if name in known}
        _graphs[key] = torch.compile(graph, fullgraph=True, dynamic=False, options=options)
        if len(_graphs) > _KEPT_GRAPHS:
            _graphs.popitem(last=False)
    compiled = _graphs[key]
    return lambda *args: compiled(*constants, *args)


def _lift_constants(module: torch.fx.GraphModule) -> list[Tensor]:
    """Turn captured tensors into leading inputs, so that equal graphs share one compilation."""
    graph, constants = module.graph, list[Tensor]()
    graph.eliminate_dead_code()
    graph.set_codegen(torch.fx.graph.CodeGen())
    first = next(iter(graph.nodes))
    for node in list(graph.nodes):
        if node.op == "get_attr":
            with graph.inserting_before(first):
                node.replace_all_uses_with(graph.placeholder(f"constant_{len(constants)}"))
            constants.append(operator.attrgetter(node.target)(module).detach())
            graph.erase_node(node)
        elif node.target is torch.ops.aten.lift_fresh_copy.default:
            node.target = torch.ops.aten.clone.default
    module.recompile()
    return constants


def _check_agreement(outputs: tuple[Tensor, ...], expected: tuple[Tensor, ...]) -> None:
    """Rounding can upset a few extreme points; a wrong graph upsets most."""
    for got, want in zip(outputs, expected, strict=True):
        scale = want.abs().nan_to_num(0.0, 0.0).mean()
        close = torch.isclose(got, want, rtol=1e-3, atol=1e-3, equal_nan=True)
        if (close | ((got - want).abs() <= 1e-5 * scale)).float().mean() < 0.95:
            raise RuntimeError("the compiled values differ from the eager ones")
