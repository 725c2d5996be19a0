"""How long each stage of a run is."""

import math
from dataclasses import dataclass

from torchtemper.evaluation.row_gradient import work_of_rows
from torchtemper.nn.module import ModulePosterior
from torchtemper.serialization.records import record
from torchtemper.targets.base import Target

CHAINS = 8
"""For a module. A few long chains predict better than many short ones, and 8 fill a SIMD vector."""

ENERGY_VARIANCE = 0.001

_STEPS_A_DIMENSION = 64
_LEAST_STEPS, _LEAST_NETWORK_STEPS, _MOST_STEPS = 512, 2048, 25_600
_DEFAULT_PRODUCTS = 2 * 10**11  # of a weight and a row in all gradients: half a minute on a CPU
_STEPS_A_DRAW = 4  # by default at least, after which a well-scaled chain has forgotten the last
_WINDOWS = 32, 128  # the least and the most steps between two fits of the metric
_WANTED_LEVELS = 32  # fits in a run, as a badly scaled start takes several
_BATCHED_TUNING_PERIOD = 8  # such a step takes three gradients, all of one batch
_ADAM_STEPS = 12  # times the square root of the steps; optimising for longer predicts no better


@record("langevin_plan")
@dataclass(frozen=True)
class EnsemblePlan:
    """A run's settings, with every default settled. A level is `window` steps of each chain.

    Attributes:
        n: The draws to keep, of all chains together.
        adam_steps: Those of optimisation, which only modules take.
        warmup_levels, levels: Those before draws are kept, and those after.
        full_gradients: Those of the full run that a short one stands for, if it does.
    """

    n: int
    chains: int
    adam_steps: int
    window: int
    warmup_levels: int
    levels: int
    batch_size: int | None
    energy_variance: float
    full_gradients: int = 0

    @property
    def steps(self) -> int:
        return self.window * (self.warmup_levels + self.levels)

    @property
    def gradients(self) -> int:
        """Of one chain, unless a temperature is sought. Each new density takes one more."""
        more = (self.warmup_levels + self.levels) * (self.tuned_steps if self.batch_size else 1)
        return 1 + self.adam_steps + 2 * self.steps + more

    @property
    def calls(self) -> int:
        """The gradients that must repay compiling. Refits come in rounds, which share the code."""
        return self.full_gradients or self.gradients

    @property
    def tuning_period(self) -> int:
        """One step in so many measures its energy error."""
        return _BATCHED_TUNING_PERIOD if self.batch_size else 1

    @property
    def tuned_steps(self) -> int:
        """Those of a level that do."""
        return math.ceil(self.window / self.tuning_period)

    def kept_steps(self, level: int) -> list[int]:
        """The steps of a level that are followed by a draw. They are evenly spaced over the run."""
        draws, steps = math.ceil(self.n / self.chains), self.window * self.levels
        places = range(level * self.window, (level + 1) * self.window)
        return [i for i, at in enumerate(places) if (at + 1) * draws // steps > at * draws // steps]


def make_plan(
    target: Target,
    n: int,
    chains: int,
    steps: int | None = None,
    batch_size: int | None = None,
    energy_variance: float = ENERGY_VARIANCE,
) -> EnsemblePlan:
    """Half of the steps warm up, and the other half grows if it is too short for `n` draws."""
    least_sampling = math.ceil(n / chains) * (_STEPS_A_DRAW if steps is None else 1)
    if isinstance(target, ModulePosterior) and batch_size and batch_size >= target.n_rows:
        batch_size = None
    steps = steps or max(default_steps(target, batch_size), least_sampling)
    window = min(max(_WINDOWS[0], steps // _WANTED_LEVELS), _WINDOWS[1], math.ceil(steps / 4))
    half = max(1, steps // (2 * window))
    adam_steps = _adam_steps(target, steps, batch_size)
    levels = max(half, math.ceil(least_sampling / window))
    return EnsemblePlan(n, chains, adam_steps, window, half, levels, batch_size, energy_variance)


def default_steps(target: Target, batch_size: int | None = None) -> int:
    """More for more directions that the data can constrain, as far as a gradient's cost allows."""
    if not isinstance(target, ModulePosterior):
        return max(_LEAST_STEPS, min(_MOST_STEPS, _STEPS_A_DIMENSION * target.dim))
    steps = min(_MOST_STEPS, _STEPS_A_DIMENSION * min(target.dim, target.n_rows))
    row_work = work_of_rows(target, 1)
    products = max(target.dim, row_work) * 2 * (batch_size or target.n_rows)
    return max(_LEAST_NETWORK_STEPS, min(steps, _DEFAULT_PRODUCTS // (CHAINS * products)))


def _adam_steps(target: Target, steps: int, batch_size: int | None) -> int:
    """Minibatches need more, but never more than the chains get."""
    if not isinstance(target, ModulePosterior):
        return 0
    least = _ADAM_STEPS * steps**0.5
    batches = target.n_rows / (batch_size or target.n_rows)
    return round(max(least, min(steps, least * batches**0.5)))
