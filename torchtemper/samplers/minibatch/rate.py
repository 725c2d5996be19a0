"""Find a learning rate by short trials, all from one start and on the same batches."""

import math

import torch
from torch import Tensor

from torchtemper.engine.context import RunContext
from torchtemper.nn.module import ModulePosterior
from torchtemper.samplers.minibatch.chain import Chain, Recipe
from torchtemper.utils.precision import host_float64
from torchtemper.utils.randomness import seeded

_FIRST_STEP = 0.07  # of a weight's usual size, 1 / √fan-in: a rate of 0.002 for 1,000 inputs
_LEAST_FAN_IN = 32
_FACTOR = 3.0  # between rates; a network trains about as well within such a factor of its best
_MOST_TRIALS = 7  # which reach down to the rates of fine-tuning
_LEAST_GAIN = 0.02  # nats a row. For less, a trained network would get a rate that never moves it
_STANDARD_ERRORS = 2.0

Trials = dict[int, Tensor]
"""For each power of the factor, the log likelihoods of its trial's later batches."""


def first_rate(target: ModulePosterior) -> float:
    """A usual rate for a network whose widest layer is as wide as this one's."""
    fan_in = max(shape[1:].numel() for shape in target.network.shapes.values())
    return _FIRST_STEP / math.sqrt(max(_LEAST_FAN_IN, fan_in))


def find_rate(context: RunContext, recipe: Recipe, steps: int) -> float:
    """The first rate, or another that clearly fits better.

    A short trial flatters a rate that a long run suffers from. So only one higher rate is tried,
    and if it wins, the run goes halfway to it.
    """
    first = first_rate(recipe.loss.target)

    def trial(trials: Trials, done: int) -> Trials | None:
        if (power := _next_power(trials)) is None or done == _MOST_TRIALS:
            return None
        chain = Chain(recipe, 0, first * _FACTOR**power, steps)
        with seeded(chain.stream, 0, recipe.starts.device):
            fits = host_float64(torch.stack(list(chain.steps(steps))))[steps // 2 :]
        fits = context.ranks.broadcast("trial", fits)
        context.path.stats.evaluations += steps * context.ranks.size
        context.report("tuning", (done + 1) / _MOST_TRIALS, {"log_likelihood": fits.mean()})
        return trials | {power: fits}

    return first * _FACTOR ** min(0.5, _best_power(context.loop("rate", dict, trial, steps)))


def _next_power(trials: Trials) -> int | None:
    """Up if that helps, or else down until a rate is clearly too low."""
    if len(trials) < 2:
        return len(trials)
    best, lowest = _best_power(trials), min(trials)
    return None if _beats(trials[best], trials[lowest]) else lowest - 1


def _best_power(trials: Trials) -> int:
    best = 0
    for power, fits in trials.items():
        best = power if _beats(fits, trials[best]) else best
    return best


def _beats(fits: Tensor, others: Tensor) -> bool:
    """A trial that ends in NaN or in zero likelihood loses to any that does not."""
    fits, others = host_float64(fits), host_float64(others)
    if not (gains := (fits - others)[fits.isfinite() & others.isfinite()]).numel() > 1:
        return bool(fits.isfinite().sum() > others.isfinite().sum())
    error = float(gains.std()) / math.sqrt(len(gains))
    return float(gains.mean()) > max(_LEAST_GAIN, _STANDARD_ERRORS * error)
