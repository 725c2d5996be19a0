"""dynesty's static sampler on the hard shapes, each written again in NumPy for one point."""

import inspect
import math
import time
from collections.abc import Callable
from typing import Any

import dynesty
import numpy as np
from scipy import special

_CONVERGED = 0.1  # nats that the live points could still add, at which it usually stops
_LOG_TAU = math.log(math.tau)

Model = tuple[Callable[[Any], Any], Callable[[Any], float]]
"""The prior's transform from the unit cube, and the log likelihood."""


def run(model: Model, dim: int, seed: int, seconds: float, depth: float, **options: Any) -> dict:
    """It goes on for `depth` nats of volume after it has converged, or until `seconds` of CPU."""
    began = time.process_time()
    sampler = dynesty.NestedSampler(
        *model[::-1], dim, rstate=np.random.default_rng(seed), **options
    )
    unfinished_at, finished = 0.0, True
    for step in sampler.sample(dlogz=0.0):
        if step.delta_logz > _CONVERGED:
            unfinished_at = step.logvol
        elif step.logvol < unfinished_at - depth:
            break
        if time.process_time() - began > seconds:
            finished = False
            break
    sampler.add_final_live(print_progress=False)
    return {
        "log_z": sampler.results.logz[-1],
        "log_z_se": sampler.results.logzerr[-1],
        "evaluations": sampler.ncall,
        "remark": "" if finished else "cut short",
    }


def spike_and_slab(target: Any) -> Model:
    offset, dim = _held(target)["offset"], target.dim
    constant, higher = dim * (math.log(10) - _LOG_TAU / 2), (dim + 2) * math.log(10)

    def log_likelihood(x: Any) -> float:
        y = x - offset
        return constant + np.logaddexp(-50 * (x @ x), higher - 5000 * (y @ y))

    return lambda u: u - 0.5, log_likelihood


def black_box_spike(target: Any) -> Model:
    centres, whitening, heights = (
        _held(target)[k].numpy() for k in ("centres", "whitening", "heights")
    )

    def log_likelihood(x: Any) -> float:
        slab, spike = whitening[0] @ (x - centres[0]), whitening[1] @ (x - centres[1])
        return np.logaddexp(heights[0] - slab @ slab / 2, heights[1] - spike @ spike / 2)

    return special.ndtri, log_likelihood


def shells(target: Any) -> Model:
    def log_likelihood(x: Any) -> float:
        square, cross = x @ x + 3.5**2, 7 * x[0]
        one, other = math.sqrt(square - cross) - 2, math.sqrt(square + cross) - 2
        return np.logaddexp(-50 * one**2, -50 * other**2) + math.log(10) - _LOG_TAU / 2

    return lambda u: 12 * u - 6, log_likelihood


def rosenbrock(target: Any) -> Model:
    """The density over its reference, a Student-t of 3 degrees of freedom and scale 10."""
    a, blocks = _held(target)["a"], _held(target)["blocks"]
    parents = np.maximum(0, np.arange(1, target.dim) - blocks)
    constant = target.dim * math.log(5 * math.pi * math.sqrt(3))

    def log_likelihood(x: Any) -> float:
        gaps = x[1:] - x[parents] ** 2
        return constant + 2 * np.log1p(x * x / 300).sum() - a * (x[0] - 1) ** 2 - 5 * (gaps @ gaps)

    return lambda u: 10 * special.stdtrit(3, u), log_likelihood


def two_planets(target: Any) -> Model:
    """A point holds the two frequencies, the amplitudes and the phases."""
    days, y = (_held(target)[name].numpy() for name in ("days", "y"))

    def transform(u: Any) -> Any:
        return np.concatenate(
            [0.005 + 0.245 * u[:2], np.sqrt(-18 * np.log(u[2:4])), math.tau * u[4:]]
        )

    def log_likelihood(x: Any) -> float:
        gaps = x[2:4] @ np.cos(math.tau * x[:2, None] * days + x[4:, None]) - y
        return -(gaps @ gaps + len(y) * _LOG_TAU) / 2

    return transform, log_likelihood


def _held(target: Any) -> dict[str, Any]:
    """The data that the target's own function holds."""
    return dict(inspect.getclosurevars(target.function).nonlocals)
