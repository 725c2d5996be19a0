"""Turn `max_seconds` into a budget of evaluations, for the routes that take whole gradients."""

import copy
import time
from dataclasses import replace

from torchtemper.auto.call import SampleCall
from torchtemper.auto.estimators.langevin import ensemble_rate
from torchtemper.kernels.defaults import bind_kernel
from torchtemper.utils.randomness import seeded

_TIMED_SECONDS = 0.2  # long enough to outlast a scheduler's hiccup
_MOVING_SHARE = 0.7  # of the time; fits, checks and the result take the rest
_ENSEMBLE_SHARE = 0.9  # likewise, where there is nothing to fit


def budget_within(call: SampleCall, seconds: float, ensemble: bool, began: float) -> int:
    """The evaluations that fit in what is left of `seconds` since `began`, by rank 0's clock.

    A checkpoint keeps the answer, and measuring leaves the run's random streams and counts alone.
    """

    def measure() -> int:
        rate = _ENSEMBLE_SHARE * ensemble_rate(call) if ensemble else _MOVING_SHARE * _rate(call)
        return call.run_io.ranks.broadcast(
            "budget", int(rate * (seconds - time.monotonic() + began))
        )

    return call.context().once("budget", measure)


def _rate(call: SampleCall) -> float:
    """Evaluations a second in the default kernel's moves of prior draws."""
    path, target = copy.copy(call.path), call.target
    path.stats = replace(path.stats, evaluations=0)
    kernel = bind_kernel(None, path)
    with seeded(0, 0, target.device) as generator, call.run_io.ranks.apart():
        particles = path.evaluate(target.space.draw(call.size), 1.0, kernel.needs_gradient)
        tuning = kernel.initial_tuning(particles.z)
        began, before = time.monotonic(), path.stats.evaluations
        while (seconds := time.monotonic() - began) < _TIMED_SECONDS:
            move = kernel.step(path, particles, tuning, generator)
            float(move.acceptance.sum())  # waits for the device
    return (path.stats.evaluations - before) / seconds
