"""Errors that the user's function raises at some points only.

Where a distribution's validation or a factorisation fails, the density is zero. Data outside a
distribution's support give -inf. An invalid parameter or a matrix that will not factor gives NaN,
which counts as zero density too but is reported. Any other error names its point.
"""

import contextlib
import functools
import inspect
import math
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchtemper.compilation.tracing import is_tracing
from torchtemper.utils.assertions import checked_ranges
from torchtemper.utils.heartbeat import muted, pulse
from torchtemper.utils.torch_internals import is_all_true, validates_by_default
from torchtemper.utils.trees import Points, leaves, map_leaves

_NOTE = "It was raised at the point "
_CHECKERS = "_validate_sample", "__init__"  # of a distribution's values, and of its parameters
_SHOWN = 8  # elements of each tensor of a point


@dataclass
class Failures:
    """What one function has shown so far.

    Attributes:
        first: The first failure of validation or of a factorisation, in words.
        hidden: Without validation the function is finite at a point where it fails with it.
        may_defer: It is run without validation in any case, so its checks can be read afterwards.
    """

    first: str | None = None
    hidden: bool = False
    may_defer: bool = False

    def note(self, error: BaseException) -> None:
        self.first = self.first or f"{type(error).__name__}: {str(error).splitlines()[0]}"


class Check(NamedTuple):
    """Which elements passed one check, and the log density of a point that did not."""

    passed: Tensor
    value: float
    validates: bool


class Checks(TorchFunctionMode):
    """Record validation and failed Cholesky factorisations in this thread, in place of raising."""

    def __init__(self) -> None:
        super().__init__()
        self.made: list[Check] = []

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func is is_all_true:
            callers = (f.f_code.co_name for f, _ in traceback.walk_stack(inspect.currentframe()))
            of_data = next(filter(_CHECKERS.__contains__, callers), None) == _CHECKERS[0]
            self.made.append(Check(args[0], -math.inf if of_data else math.nan, True))
            return True
        try:
            return func(*args, **(kwargs or {}))
        except torch.linalg.LinAlgError:
            if func is not torch.linalg.cholesky:
                raise
            factor, info = torch.linalg.cholesky_ex(*args, **(kwargs or {}))
            self.made.append(Check(info == 0, math.nan, False))
            return factor


class _Unconfirmed(BaseException):
    """No `Exception`, which the user's function might catch."""


class WithoutWaits(TorchFunctionMode):
    """Keep distributions from waiting for the device. Their checks are read by `confirm`."""

    def __init__(self) -> None:
        super().__init__()
        self._passed: list[Tensor] = []

    def confirm(self) -> None:
        """Raise unless all the checks so far have passed, by one wait."""
        passed, self._passed = self._passed, []
        if passed and not functools.reduce(torch.logical_and, passed):
            raise _Unconfirmed

    def __torch_function__(
        self, func: Any, types: Any, args: tuple[Any, ...] = (), kwargs: Any = None
    ) -> Any:
        if func is is_all_true and not args[0].is_cpu:
            self._passed.append(func(*args))
            return True
        if func is torch.tensor and args and type(args[0]) in (float, int):
            # A distribution copies each number that it is given to the device, and a copy waits.
            return torch.full((), *args, **(kwargs or {}))
        if func is Tensor.gather and len(args) == 3 and args[0].ndim:
            # In `Categorical`, validation is all that keeps a value from being a fatal index.
            table, dim, index = args
            if not validates_by_default():
                return table.gather(dim, index.clamp(0, table.size(dim) - 1), **(kwargs or {}))
            self.confirm()
        return func(*args, **(kwargs or {}))


def value_of_failure(error: BaseException) -> float | None:
    """The log density at a point that raises `error`, or None if that is no such failure."""
    if isinstance(error, torch.linalg.LinAlgError | np.linalg.LinAlgError):
        return math.nan
    if isinstance(error, ValueError) and str(error).startswith("Expected value argument"):
        return -math.inf
    if isinstance(error, ValueError) and str(error).startswith("Expected parameter"):
        return math.nan
    return None


def guarded(
    fn: Callable[[Any], Any],
    inputs: dict[str, Any],
    failures: Failures,
    blank: Callable[[int, float], Any],
) -> Any:
    """`fn(inputs)`, with `blank(count, value)` in the rows at which it fails.

    `inputs` and the output are trees of tensors with a row for each of `inputs["points"]`.
    """
    if is_tracing():
        if failures.hidden:
            raise NotImplementedError("validation rejects some points, and a graph has none")
        return fn(inputs)
    pulse()
    if failures.first is None:
        if failures.may_defer and validates_by_default():
            with contextlib.suppress(Exception, _Unconfirmed):  # the plain call meets it again
                with muted(), WithoutWaits() as checks:
                    output = fn(inputs)
                checks.confirm()
                return output
        try:
            return fn(inputs)
        except Exception as error:
            if value_of_failure(error) is None:
                name_point(error, fn, inputs)
                raise
            failures.note(error)
    return _around_failures(fn, inputs, failures, blank)


def name_point(error: BaseException, fn: Callable[[Any], Any], inputs: dict[str, Any]) -> None:
    """Add to `error` a point at which `fn` raises it, found by bisection."""

    def raises(part: dict[str, Any]) -> bool:
        try:
            with checked_ranges(_device(part)):
                fn(part)
        except Exception as again:
            return type(again) is type(error)
        return False

    if isinstance(error, MemoryError | torch.OutOfMemoryError) or point_note(error):
        return
    while (n := _count(inputs)) > 1:
        halves = (_rows(inputs, rows) for rows in (slice(n // 2), slice(n // 2, n)))
        if not (inputs := next(filter(raises, halves), {})):
            return
    add_point(error, map_leaves(lambda x: x[0], inputs["points"]))


def add_point(error: BaseException, point: Points) -> None:
    """Add one point, with no batch axis, to the traceback of `error`."""

    def shown(x: Tensor) -> str:
        values = [f"{value:.7g}" for value in x.flatten()[:_SHOWN].tolist()]
        return f"[{', '.join(values)}{', ...' * (x.numel() > _SHOWN)}]" if x.ndim else values[0]

    error.add_note(_NOTE + str(map_leaves(shown, point)).replace("'", "") + ".")


def point_note(error: BaseException) -> str:
    """The sentence that `add_point` added, if any."""
    return next((note for note in getattr(error, "__notes__", []) if note.startswith(_NOTE)), "")


def _around_failures(
    fn: Callable[[Any], Any],
    inputs: dict[str, Any],
    failures: Failures,
    blank: Callable[[int, float], Any],
) -> Any:
    """Find the failing rows from the checks' own masks, or else by bisection."""
    n, (output, check) = _count(inputs), _attempt(fn, inputs)
    if check is None:
        return output
    passed = _passed_rows(check.passed, n)
    if passed is None:
        halves = (_rows(inputs, rows) for rows in (slice(n // 2), slice(n // 2, n)))
        parts = [_around_failures(fn, half, failures, blank) for half in halves]
        return map_leaves(lambda *each: torch.cat(each), *parts)
    if check.validates and output is not None:
        failures.hidden |= any(
            bool(x[~passed.to(x.device)].isfinite().any()) for x in leaves(output)
        )
    if not passed.any():
        return blank(n, check.value)
    kept = _around_failures(fn, _rows(inputs, passed), failures, blank)
    return map_leaves(lambda x, all: all.to(x).index_put((passed,), x), kept, blank(n, check.value))


def _attempt(fn: Callable[[Any], Any], inputs: dict[str, Any]) -> tuple[Any, Check | None]:
    """What `fn` gives if its checks are ignored, and the first of them that failed."""
    output, raised = None, None
    # A value that failed its check may go on to be an index, as in `Categorical.log_prob`.
    with checked_ranges(_device(inputs)), Checks() as checks:
        try:
            output = fn(inputs)
        except Exception as error:
            raised = error
    nowhere = torch.zeros((), dtype=torch.bool, device=_device(inputs))
    for check in checks.made:
        with contextlib.suppress(RuntimeError):  # a check made under `vmap` cannot be read here
            if not check.passed.all():
                return output, check
    if raised is None:
        return output, None
    if (value := value_of_failure(raised)) is None:
        name_point(raised, fn, inputs)
        raise raised
    return None, Check(nowhere, value, isinstance(raised, ValueError))


def _passed_rows(passed: Tensor, n: int) -> Tensor | None:
    """Which of `n` points passed, unless it is unclear which axis is theirs."""
    if n == 1:
        return passed.all()[None]
    axes = [axis for axis, size in enumerate(passed.shape) if size == n]
    return passed.movedim(axes[0], 0).reshape(n, -1).all(1) if len(axes) == 1 else None


def _count(inputs: dict[str, Any]) -> int:
    return len(leaves(inputs)[0])


def _device(inputs: dict[str, Any]) -> torch.device:
    return leaves(inputs)[0].device


def _rows(inputs: dict[str, Any], rows: slice | Tensor) -> dict[str, Any]:
    return map_leaves(lambda x: x[rows], inputs)
