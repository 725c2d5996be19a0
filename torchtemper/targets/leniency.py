"""Let `vmap` run three things that it refuses, though they mean the same for every point.

They are writes into new tensors, `Tensor.data`, and an `autograd.Function` with no `setup_context`.
"""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.autograd import Function
from torch.overrides import TorchFunctionMode

from torchtemper.utils.scopes import applying_functions_by
from torchtemper.utils.torch_internals import in_functorch_transform
from torchtemper.utils.trees import Points, leaves

_FACTORIES = {
    *(torch.zeros, torch.ones, torch.empty, torch.full, torch.eye),
    *(torch.zeros_like, torch.ones_like, torch.empty_like, torch.full_like),
    *(Tensor.new_zeros, Tensor.new_ones, Tensor.new_empty, Tensor.new_full, Tensor.clone),
}
_DATA = Tensor.data.__get__  # type: ignore[attr-defined]


def leniently(fn: Callable[[Points], Any], point: Points) -> Any:
    """`fn(point)`, inside a `vmap`."""
    with _OwnTensors(point), applying_functions_by(_mappable):
        return fn(point)


class _OwnTensors(TorchFunctionMode):
    """Give each point of a `vmap` its own copy of a new tensor, by adding a zero of its own.

    It also replaces two calls that have no batched form.
    """

    def __init__(self, point: Points) -> None:
        super().__init__()
        self.zero = leaves(point)[0].new_zeros((), dtype=torch.bool)

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func == _DATA:
            return args[0].detach()
        if func is Tensor.clamp_:  # `vmap` would loop over the points, and warn
            return args[0].copy_(Tensor.clamp(*args, **(kwargs or {})))
        made = func(*args, **(kwargs or {}))
        return made + self.zero if func in _FACTORIES and made.is_floating_point() else made


def _mappable(function: type[Function]) -> type[Function]:
    is_old = function.setup_context is Function.setup_context
    return _with_setup_context(function) if is_old and in_functorch_transform() else function


class _Context:
    """What an old `forward` leaves for its `backward`."""

    def __init__(self, inputs: tuple[Any, ...]) -> None:
        self.needs_input_grad = tuple(isinstance(x, Tensor) for x in inputs)

    def save_for_backward(self, *tensors: Tensor) -> None:
        self.saved_tensors = tensors

    def mark_non_differentiable(self, *tensors: Tensor) -> None: ...


@functools.lru_cache(maxsize=64)
def _with_setup_context(old: Any) -> type[Function]:
    """Only inputs and outputs can be saved under `vmap`, so the backward pass repeats `forward`."""

    class Mappable(Function):
        generate_vmap_rule = True

        @staticmethod
        def forward(*inputs: Any) -> Any:
            made = old.forward(_Context(inputs), *inputs)
            return made.clone() if any(made is x for x in inputs) else made

        @staticmethod
        def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
            ctx.others = {i: x for i, x in enumerate(inputs) if not isinstance(x, Tensor)}
            ctx.save_for_backward(*(x if isinstance(x, Tensor) else None for x in inputs))

        @staticmethod
        def backward(ctx: Any, *gradients: Tensor) -> Any:
            inputs = tuple(ctx.others.get(i, x) for i, x in enumerate(ctx.saved_tensors))
            old.forward(own := _Context(inputs), *inputs)
            return old.backward(own, *gradients)

    return Mappable
