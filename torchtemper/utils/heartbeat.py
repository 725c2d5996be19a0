"""Let long work show that it is alive, on the thread that started it.

Work calls `pulse` between its parts. The user's callback may then be called, so a pulse must come
where other code can run without changing the outcome.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import TypeVar

import torch

from torchtemper.utils.randomness import seeded
from torchtemper.utils.torch_internals import in_functorch_transform

T = TypeVar("T")

_POLL_SECONDS = 0.1


@dataclass
class Heartbeat:
    """What a run is doing between its reports, and whom to tell."""

    listener: Callable[[], None] | None = None
    activity: str = "working"
    muted: bool = False
    in_listener: bool = False


_current: ContextVar[Heartbeat | None] = ContextVar("heartbeat", default=None)
_watchdog: ContextVar[Callable[[], None] | None] = ContextVar("watchdog", default=None)
if hasattr(os, "register_at_fork"):  # a forked worker must not call the parent's callback
    os.register_at_fork(after_in_child=lambda: (_current.set(None), _watchdog.set(None)))


@contextmanager
def beating(heartbeat: Heartbeat) -> Iterator[None]:
    """Send this thread's pulses to `heartbeat`."""
    token = _current.set(heartbeat)
    try:
        yield
    finally:
        _current.reset(token)


@contextmanager
def watchdog(check: Callable[[], None]) -> Iterator[None]:
    """Call `check` at each of this thread's pulses, so that it can end the work by raising."""
    token = _watchdog.set(check)
    try:
        yield
    finally:
        _watchdog.reset(token)


def pulse() -> None:
    """Say that work goes on. The listener is not told inside `vmap` or while `muted`."""
    if (check := _watchdog.get()) is not None:
        check()
    heartbeat = _current.get()
    if heartbeat is None or heartbeat.listener is None or heartbeat.muted:
        return
    if not in_functorch_transform():
        heartbeat.in_listener = True
        try:
            heartbeat.listener()
        finally:
            heartbeat.in_listener = False


def in_listener() -> bool:
    """Whether the code now running belongs to a pulse, and not to the work."""
    return (heartbeat := _current.get()) is not None and heartbeat.in_listener


@contextmanager
def muted(activity: str | None = None) -> Iterator[None]:
    """For work whose operations are recorded, as a listener's would be too."""
    heartbeat = _current.get() or Heartbeat()
    before = heartbeat.activity, heartbeat.muted
    heartbeat.activity, heartbeat.muted = activity or heartbeat.activity, True
    try:
        yield
    finally:
        heartbeat.activity, heartbeat.muted = before


def with_pulses(work: Callable[[], T], device: torch.device) -> T:
    """`work()`, which cannot pulse. If there is a listener, it runs in a thread while this pulses.

    An exception from the listener is raised once the work has ended.
    """
    heartbeat = _current.get()
    if heartbeat is None or heartbeat.listener is None:
        return work()
    # The work and the listener may each save and restore the generators, in any order.
    with seeded(0, 0, device), ThreadPoolExecutor(1) as pool:
        future = pool.submit(torch.no_grad()(work))
        while wait([future], _POLL_SECONDS).not_done:
            heartbeat.listener()
        return future.result()
