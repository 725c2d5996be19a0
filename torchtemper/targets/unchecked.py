"""Evaluate a target without waiting for its device, where a value only steers a proposal."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

from torchtemper.compilation.tracing import is_tracing
from torchtemper.targets.base import Target
from torchtemper.targets.failures import WithoutWaits
from torchtemper.utils.heartbeat import muted, pulse
from torchtemper.utils.scopes import without_validation


def unchecked(target: Target) -> AbstractContextManager[Any]:
    """A scope in which distributions validate nothing, since each check waits for the device.

    An invalid point may then get any value, so whatever is accepted must be evaluated outside it.
    Once validation has rejected a point of this target, it stays on, as it does on the CPU.
    """
    sound = target.compilable and target.failures.first is None
    if target.device.type == "cpu" or not sound or is_tracing():
        return nullcontext()
    target.failures.may_defer = True
    return _unchecked()


@contextmanager
def _unchecked() -> Iterator[None]:
    pulse()
    with muted(), without_validation(), WithoutWaits():
        yield
