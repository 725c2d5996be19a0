"""Evaluate a target without waiting for its device, where a value only steers a proposal."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchtemper.compilation.tracing import is_tracing
from torchtemper.targets.base import Target
from torchtemper.utils.heartbeat import muted, pulse
from torchtemper.utils.scopes import without_validation


def unchecked(target: Target) -> AbstractContextManager[Any]:
    """A scope in which distributions validate nothing, since each check waits for the device.

    An invalid point may then get any value, so whatever is accepted must be evaluated outside it.
    Once validation has rejected a point of this target, it stays on, as it does on the CPU.
    """
    sound = target.compilable and target.failures.first is None
    return (
        _unchecked()
        if target.device.type != "cpu" and sound and not is_tracing()
        else nullcontext()
    )


@contextmanager
def _unchecked() -> Iterator[None]:
    pulse()
    with muted(), without_validation(), _WithoutWaits():
        yield


class _WithoutWaits(TorchFunctionMode):
    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func is torch.tensor and args and type(args[0]) in (float, int):
            # A distribution copies each number that it is given to the device, and a copy waits.
            return torch.full((), *args, **(kwargs or {}))
        if func is Tensor.gather and len(args) == 3 and args[0].ndim:
            # In `Categorical`, validation is all that keeps a value from being a fatal index.
            table, dim, index = args
            return table.gather(dim, index.clamp(0, table.size(dim) - 1), **(kwargs or {}))
        return func(*args, **(kwargs or {}))
