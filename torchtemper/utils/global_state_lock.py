"""Let runs in several threads share PyTorch's global state, under one fair, reentrant lock.

The global generators and the validation of distributions belong to the whole process. A thread
changes them only while it holds the lock, and puts them back before another thread gets it. So each
run sees what it would see alone.
"""

import os
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

_PATIENCE_SECONDS = 120.0  # longer than nearly any level or compilation


@dataclass
class _Change:
    """A piece of global state, and the value that it is not holding now."""

    read: Callable[[], Any]
    write: Callable[[Any], object]
    other: Any

    def swap(self) -> None:
        current = self.read()
        self.write(self.other)
        self.other = current


class _Queue:
    """The threads that want the lock, in order. The first has it: a plain lock starves some."""

    def __init__(self) -> None:
        self.threads: deque[int] = deque()
        self.moved = threading.Condition()

    def holds_lock(self) -> bool:
        with self.moved:
            return bool(self.threads) and self.threads[0] == threading.get_ident()

    def join(self) -> None:
        with self.moved:
            self.threads.append(threading.get_ident())
            while not self.holds_lock():
                if not self.moved.wait(_PATIENCE_SECONDS):
                    warnings.warn(
                        "This thread is still waiting for a run in another thread to end a level. "
                        "If that run's likelihood or callback is waiting for this thread, neither "
                        "will finish: use processes instead.",
                        RuntimeWarning,
                        stacklevel=2,
                    )

    def leave(self) -> None:
        with self.moved:
            if (thread := threading.get_ident()) in self.threads:
                self.threads.remove(thread)
                self.moved.notify_all()

    def after_fork(self) -> None:
        self.threads = deque(thread for thread in self.threads if thread == threading.get_ident())
        self.moved = threading.Condition()


class _Own(threading.local):
    def __init__(self) -> None:
        self.changes: list[_Change] = []


_queue, _own = _Queue(), _Own()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_queue.after_fork)


@contextmanager
def global_state_lock() -> Iterator[None]:
    """Wait until no other thread is using the global state, and keep them out of it."""
    if _queue.holds_lock():
        yield
        return
    try:
        _queue.join()
        yield
    finally:
        _queue.leave()


@contextmanager
def restoring(read: Callable[[], Any], write: Callable[[Any], object]) -> Iterator[None]:
    """Hold the lock while changing a piece of global state, and put that back afterwards."""
    with global_state_lock():
        _own.changes.append(change := _Change(read, write, read()))
        try:
            yield
        finally:
            _own.changes.pop()
            if _queue.holds_lock():  # it is not, after an interrupt while waiting to resume
                write(change.other)


@contextmanager
def lock_released() -> Iterator[None]:
    """Give up the lock while waiting for other threads, with the global state put back."""
    if not _queue.holds_lock():
        yield
        return
    for change in reversed(_own.changes):
        change.swap()
    _queue.leave()
    try:
        yield
    finally:
        _queue.join()
        for change in _own.changes:
            change.swap()


def let_others_run() -> None:
    """Go to the back of the queue, if other threads are waiting."""
    if len(_queue.threads) > 1:
        with lock_released():
            pass
