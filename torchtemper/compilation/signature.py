"""Tell, from one eager call, whether a function does just what one traced before did.

Tracing and lowering can take longer than a short run does. Comparing values would not do: a
changed constant can leave every probed value as it was.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchtemper.compilation.obstacles import attempt
from torchtemper.utils.torch_internals import DispatchMode

_SEQUENCES = (tuple, list)


class Signature(DispatchMode):
    """Notes each operation run under it, with its numbers and the origin of its tensors.

    Attributes:
        captured: The tensors that were neither inputs nor made on the way, by first use.
    """

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.captured: list[Tensor] = []
        self._steps: list[Hashable] = [_layout(tensor) for tensor in inputs]
        self._origins: dict[int, int] = {}
        self._alive: list[Tensor] = []  # or their ids would be used again
        self._name(inputs)

    def key(self, outputs: Sequence[Tensor]) -> Hashable:
        return (*self._steps, self._describe(outputs))

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func is torch.ops.aten.lift_fresh.default:  # a literal, as in torch.tensor([1.0, 2.0])
            self._steps.append((_layout(args[0]), args[0].cpu().numpy().tobytes()))
        else:
            self._steps.append(
                (func, self._describe(args), *map(self._describe, (kwargs or {}).items()))
            )
        output = func(*args, **(kwargs or {}))
        self._name(output if isinstance(output, _SEQUENCES) else [output])
        return output

    def _describe(self, item: Any) -> Hashable:
        if not isinstance(item, Tensor):
            if isinstance(item, _SEQUENCES):
                return tuple(map(self._describe, item))
            return "generator" if type(item) is torch.Generator else repr(item)
        if id(item) not in self._origins:
            self.captured.append(item)
            self._steps.append(_layout(item))
            self._name([item])
        return self._origins[id(item)]

    def _name(self, tensors: Sequence[Any]) -> None:
        for tensor in tensors:
            self._origins[id(tensor)] = len(self._alive)
            self._alive.append(tensor)


def signed(
    fn: Callable[..., Sequence[Tensor]], inputs: Sequence[Tensor]
) -> tuple[Signature, Sequence[Tensor]]:
    """The signature and the outputs of `fn(generator, *inputs)`, with a generator of seed 0."""

    def call() -> tuple[Signature, Sequence[Tensor]]:
        with Signature(inputs) as signature:
            return signature, fn(torch.Generator(inputs[0].device).manual_seed(0), *inputs)

    return attempt(call)


def _layout(tensor: Tensor) -> Hashable:
    return tensor.shape, tensor.stride(), tensor.dtype, tensor.device
