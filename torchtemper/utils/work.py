"""Measure how large a computation is without looking at a clock."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchtemper.utils.heartbeat import in_listener, muted
from torchtemper.utils.torch_internals import DispatchMode, is_view


class _Counter(TorchFunctionMode):
    elements = operations = 0

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        output = func(*args, **(kwargs or {}))
        if isinstance(output, Tensor) and not is_view(output) and not in_listener():
            self.elements += output.numel()
            self.operations += 1
        return output


def count_elements(fn: Callable[[], Any]) -> int:
    """The number of tensor elements that `fn()` computes. Under `vmap`, those of one point."""
    with _Counter() as counter:
        fn()
    return counter.elements


def count_operations(fn: Callable[[], object]) -> int:
    """The number of tensors that `fn()` computes."""
    with _Counter() as counter:
        fn()
    return counter.operations


class _Largest(DispatchMode):
    elements = 1

    def __torch_dispatch__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        output = func(*args, **(kwargs or {}))
        for part in output if isinstance(output, tuple | list) else [output]:
            if isinstance(part, Tensor) and not func.is_view:
                self.elements = max(self.elements, part.numel())
        return output


def largest_tensor(fn: Callable[[], Any]) -> int:
    """The elements of the largest tensor that `fn()` makes, inside composite operations too.

    With no gradient to record, a few such tensors are all that a deep network holds at once.
    """
    with muted(), _Largest() as largest:
        fn()
    return largest.elements
