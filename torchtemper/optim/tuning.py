"""The optimizer's defaults, and the numbers of each step. docs/methods/optimizer.md has reasons."""

import math
from typing import Any, NamedTuple

from torch import Size

from torchtemper.optim.schedule import Schedule
from torchtemper.optim.update import Settings

_NOISE_EVERY = 4  # steps. Drawing noise is half the work on a CPU, and momentum smooths the gaps

# For prediction, when no temperature is given.
_TEMPERATURE = 0.05
_MOST_NOISE = 0.7  # the sd of a step's noise in units of lr, so that small rates stay gentle
_PRIOR_GAIN, _NARROWEST_PRIOR, _WIDEST_PRIOR = 6.0, 0.2, 2.0
_MEMORY = 1000  # the most steps that v averages, as in Adam

# For a given temperature.
_EXCESS_HEAT = 0.1  # the most that minibatches may add to it, as a share of it


class Prior(NamedTuple):
    """A normal distribution. A mean of None stands for the initial weights."""

    mean: float | None
    scale: float


def burn_in(temperature: float | None) -> float:
    """The share of a chain that gives no draws. For prediction they come as the rate falls."""
    return 0.6 if temperature is None else 0.3


def prior(group: dict[str, Any], shape: Size) -> Prior:
    """That of a parameter of this shape."""
    mean, scale = group["prior_mean"], group["prior_scale"]
    if scale is None and group["temperature"] is None:
        scale = _PRIOR_GAIN / math.sqrt(max(1, shape[1:].numel()))
        scale = min(max(scale, _NARROWEST_PRIOR), _WIDEST_PRIOR)
        mean = "initial" if mean is None else mean
    return Prior(None if mean == "initial" else mean or 0.0, scale or 1.0)


def settings(
    group: dict[str, Any], prior: Prior, n_rows: int, schedule: Schedule, step: int, age: int
) -> Settings:
    """For parameters that have now had `age` gradients in their chain."""
    lr, temperature = float(group["lr"]), group["temperature"]
    rate, damping, most_noise = lr * schedule.warmup(step), 0.0, math.inf
    if temperature:
        # Minibatches heat a weight by n_rows P v / 2.
        damping = schedule.settling(step) * n_rows / (2 * _EXCESS_HEAT * temperature)
        # v forgets the steep start. Then it forgets nothing, lest P follow the weight.
        memory = 1 + (age - 1) / 8 + min(age - 1, schedule.since_burn_in(step))
    else:
        rate, memory = rate * schedule.cooling(step), min((age + 1) / 2, _MEMORY)
    if temperature is None:
        temperature, most_noise = _TEMPERATURE, _MOST_NOISE**2 * lr * rate
    precision = 1 / (n_rows * prior.scale**2)
    return Settings(
        rate=rate,
        momentum=group["momentum"],
        averaging=1 / memory,
        # The prior's typical gradient, or more if a narrow prior would make the step overshoot.
        floor=max(1 / (n_rows * prior.scale), rate * precision, 1e-8),
        damping=damping,
        precision=precision,
        mean=prior.mean,
        noise=0.0 if age % _NOISE_EVERY else _NOISE_EVERY * 2 * temperature / n_rows,
        most_noise=_NOISE_EVERY * most_noise,
    )
