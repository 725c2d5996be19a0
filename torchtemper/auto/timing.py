"""Turn `max_seconds` into a budget of evaluations, for the routes that take whole gradients."""

import copy
import functools
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import replace

from torch import Tensor

from torchtemper.auto.call import SampleCall
from torchtemper.auto.estimators.langevin import ensemble_rate
from torchtemper.kernels.defaults import bind_kernel
from torchtemper.utils.heartbeat import watchdog
from torchtemper.utils.randomness import seeded

_TIMED_SECONDS = 0.2  # long enough to outlast a scheduler's hiccup
_SLOW_SECONDS = 0.02  # for one batch, beside which a kernel's own work counts for little
_GROWTH = 4  # of the batches that are timed in turn
_MOVING_SHARE = 0.7  # of the time; fits, checks and the result take the rest
_ENSEMBLE_SHARE = 0.9  # likewise, where there is nothing to fit


class _Late(BaseException):
    """Ends work that is out of time. It is no `Exception`, lest a check take it for the model's."""


@contextmanager
def checks_within(seconds: float, began: float) -> Iterator[None]:
    """Refuse the run as soon as the checks of its model have taken all of its time."""
    try:
        with _until(began + seconds):
            yield
    except _Late:
        raise ValueError(
            f"max_seconds={seconds:g} ran out while the target was being checked on a few hundred "
            "points, and sampling needs many more. Allow more time."
        ) from None


def budget_within(call: SampleCall, seconds: float, ensemble: bool, began: float) -> int:
    """The evaluations that fit in what is left of `seconds` since `began`, by rank 0's clock.

    A checkpoint keeps the answer, and measuring leaves the run's random streams and counts alone.
    """

    def measure() -> int:
        rate = 0.0
        with suppress(_Late), _until(began + seconds):
            rate = (
                _ENSEMBLE_SHARE * ensemble_rate(call) if ensemble else _MOVING_SHARE * _rate(call)
            )
        return call.run_io.ranks.broadcast(
            "budget", int(rate * (seconds - time.monotonic() + began))
        )

    return call.context().once("budget", measure)


def _until(deadline: float) -> AbstractContextManager[None]:
    def check() -> None:
        if time.monotonic() > deadline:
            raise _Late

    return watchdog(check)


def _rate(call: SampleCall) -> float:
    """Evaluations a second in the default kernel's moves of prior draws.

    One such move could outlast the limit. So batches grow from a few points, and a slow target is
    timed on the first of them beyond which a larger one gains little.
    """
    path, target = copy.copy(call.path), call.target
    path.stats = replace(path.stats, evaluations=0)
    kernel = bind_kernel(None, path)

    def evaluate(z: Tensor) -> Tensor:
        return path.evaluate(z, 1.0, kernel.needs_gradient).log_density

    def rate(work: Callable[[], Tensor], least: float) -> float:
        began, before = time.monotonic(), path.stats.evaluations
        while True:
            float(work().sum())  # waits for the device
            if (seconds := time.monotonic() - began) > least:
                return (path.stats.evaluations - before) / seconds

    with seeded(0, 0, target.device) as generator, call.run_io.ranks.apart():
        z, n, last = target.space.draw(call.size), 2, 0.0
        evaluate(z[:n])  # which may compile
        while True:
            batch = functools.partial(evaluate, z[:n])
            speed = max(rate(batch, 0.0), rate(batch, 0.0))  # one may meet a hiccup
            if n / speed > _SLOW_SECONDS and (speed < 2 * last or n == len(z)):
                return speed
            if n == len(z):
                break
            n, last = min(_GROWTH * n, len(z)), speed
        particles, tuning = path.evaluate(z, 1.0, kernel.needs_gradient), kernel.initial_tuning(z)
        return rate(
            lambda: kernel.step(path, particles, tuning, generator).acceptance, _TIMED_SECONDS
        )
