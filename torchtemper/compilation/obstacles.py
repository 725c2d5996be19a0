"""Tell what keeps a function from being compiled from an error of the function's own.

An obstacle is met on every try, and only while tracing. Any other error is the user's to see.
"""

from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")

_NOTE = "It was raised while the function was being compiled, and compiling is not its cause."


def attempt(call: Callable[[], T], eager: Callable[[], object] | None = None) -> T:
    """`call()`. An error is marked as the function's own unless it is an obstacle.

    Args:
        eager: A plain call of the function, which has passed before.
    """
    try:
        return call()
    except NotImplementedError:  # how tracing refuses
        raise
    except Exception as error:
        if (eager is not None and _fails(eager)) or not _fails(call):
            error.add_note(_NOTE)
        raise


def raise_if_own(error: Exception) -> None:
    """Raise an error that `attempt` has marked."""
    if _NOTE in getattr(error, "__notes__", ()):
        raise error


def _fails(call: Callable[[], object]) -> bool:
    try:
        call()
    except Exception:
        return True
    return False
