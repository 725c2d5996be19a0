"""Run a log density written for one point: under `vmap` if it can be, else point by point."""

import functools
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import torch
from torch import Tensor

from torchtemper.compilation.tracing import is_tracing
from torchtemper.targets.failures import Checks, Failures, name_point, value_of_failure
from torchtemper.targets.leniency import leniently
from torchtemper.targets.pool import point_by_point
from torchtemper.utils.assertions import checked_ranges
from torchtemper.utils.batching import OverPoints
from torchtemper.utils.heartbeat import pulse
from torchtemper.utils.scopes import without_validation
from torchtemper.utils.trees import Points, leaves, map_leaves

# Words of the errors that `leniently` avoids. The last two meddle with gradients.
_WRITES, _OWN_GRADIENTS = "out-of-place", ("setup_context", "`data`")


def over_points(fn: Callable[[Points], Any], points: Points) -> Any:
    """The tensor or dict that `fn` gives for each point, stacked. It is for use outside a run."""
    return OverPoints(functools.partial(leniently, fn))(points)


class OnePoint:
    """`fn` over a batch.

    Attributes:
        vectorised: It runs under `vmap`. The first call decides.
        obstacle: What `vmap` raised, if it does not.
    """

    def __init__(self, fn: Callable[[Points], Any], failures: Failures, pool: Executor | None):
        self.fn, self.failures, self.pool = fn, failures, pool
        self.vectorised: bool | None = None
        self.obstacle = ""
        self._mappable, self._passes_validation = fn, False

    def __call__(self, points: Points) -> Tensor:
        if is_tracing() and (self.failures.hidden or not self.vectorised):
            raise NotImplementedError("it needs a Python loop, or validation rejects some points")
        self.decide(points)
        if not self.vectorised:
            return point_by_point(self.fn, points, self.failures, self.pool)
        if not is_tracing():
            pulse()
        try:
            return self._mapped(points, self.failures.hidden)
        except Exception as error:
            if not is_tracing():
                name_point(error, lambda part: self._mapped(part["points"]), {"points": points})
            raise

    def decide(self, points: Points) -> None:
        """Try `vmap` on one of the `points`, unless that has been done."""
        if self.vectorised is not None:
            return
        try:
            with checked_ranges(leaves(points)[0].device), warnings.catch_warnings():
                # A way that is given up must not warn. One that is kept will at its next call.
                warnings.filterwarnings("ignore", "There is a performance drop")
                self._mapped(point := map_leaves(lambda x: x[:1].detach(), points))
                if any(word in self.obstacle for word in _OWN_GRADIENTS):
                    self._differentiate(point)
            self.vectorised = True
        except Exception as error:  # if `fn` itself is at fault, the loop will raise again
            self.obstacle = str(error).partition("\n")[0]
            avoidable = any(word in self.obstacle for word in (_WRITES, *_OWN_GRADIENTS))
            if avoidable and self._mappable is self.fn:
                self._mappable = functools.partial(leniently, self.fn)
                self.decide(points)
            else:
                self.vectorised = False

    def try_validation(self, points: Points) -> None:
        """Validate from now on if that matters at `points`. It is slower, and cannot be compiled.

        A function that never passes, as with soft labels, is left unchecked.
        """
        if not self.vectorised or self.failures.hidden:
            return
        try:
            passed = self._mapped(points, validated=True).isfinite()
        except RuntimeError:  # `vmap` cannot run one of the checks
            return
        self._passes_validation |= bool(passed.any())
        if self._passes_validation and not passed.all():
            self.failures.hidden = bool((self._mapped(points).isfinite() & ~passed).any())

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "pool": None}  # it cannot be copied, and changes no result

    def _differentiate(self, point: Points) -> None:
        """Raises if `vmap` can run the forward pass alone."""
        point = map_leaves(lambda x: x.clone().requires_grad_(x.is_floating_point()), point)
        with torch.enable_grad():
            value, real = self._mapped(point), [x for x in leaves(point) if x.requires_grad]
            if real and value.requires_grad:
                torch.autograd.grad(value.sum(), real, allow_unused=True)

    def _mapped(self, points: Points, validated: bool = False) -> Tensor:
        try:
            if validated:
                with checked_ranges(leaves(points)[0].device):
                    return torch.vmap(self._checked)(points)
            with without_validation():
                try:
                    return torch.vmap(self._mappable)(points)
                except torch.linalg.LinAlgError as error:
                    self.failures.note(error)
                    return torch.vmap(self._checked)(points)
        except Exception as error:
            if value_of_failure(error) is None:
                raise
        return point_by_point(self.fn, points, self.failures, None)

    def _checked(self, point: Points) -> Tensor:
        with Checks() as checks:
            value = self._mappable(point)
        for check in reversed(checks.made):
            value = torch.where(check.passed.all(), value, check.value)
        return value
