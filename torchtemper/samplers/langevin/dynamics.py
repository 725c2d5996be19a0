"""One step of microcanonical Langevin dynamics (Robnik, De Luca, Silverstein and Seljak, 2023).

A chain moves at unit speed in a direction u. With d coordinates, the force f = ∇ log p turns it,

    dx/dt = u,    du/dt = (f - (u·f) u) / (d - 1),

which leaves p invariant, and a little noise in u makes the motion ergodic. All of it happens in the
coordinates that a metric whitens. A step is turn, drift, turn, drift, turn, and then the noise.

Nothing is accepted or rejected. The step size holds the mean square of a step's energy error at a
set value, which bounds the bias. Only a step with a wild error is undone, and u is then reversed.

Vectors are `[chains, d]`, and scalars `[chains, 1]`.
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Generator, Tensor

from torchtemper.evaluation.row_gradient import Gradient
from torchtemper.kernels.microcanonical import turn, unit
from torchtemper.paths.base import Path
from torchtemper.samplers.langevin.density import Density
from torchtemper.samplers.langevin.metric import Metric
from torchtemper.utils.randomness import normal

_OUTER_TURN = 0.1931833275037836  # of a step: the minimal-norm integrator of Omelyan and others
# These two are in units of the squared energy error that is aimed at.
_WILD = 1e4  # beyond this a step is undone
_CLIPPED = 100.0  # no step counts for more in the tuning, so one in a hundred may meet a wall
_MOST_SHRINKING = 1.5  # of the log step size in one step


class State(NamedTuple):
    """The chains between two steps. `undone` counts their steps that were."""

    z: Tensor
    log_density: Tensor
    gradient: Tensor
    direction: Tensor
    step_size: Tensor
    undone: Tensor


class Controls(NamedTuple):
    """What stays fixed for many steps.

    Attributes:
        aim: The mean square of the energy error to tune the step size to.
        leniency: The share of a step's gain in log density that is allowed as a further error.
            Far from the posterior, this lets the steps be as long as an optimiser's.
        rate: The change in the log step size for each `aim` by which a step's error falls short.
        noise: The sd of what is added to each coordinate of the direction.
    """

    temperature: Tensor
    aim: Tensor
    leniency: Tensor
    rate: Tensor
    noise: Tensor


class Integrator:
    """Takes steps. The arithmetic between two gradients is one call, compiled if that pays."""

    def __init__(self, path: Path, calls: int, metric: Metric, controls: Controls):
        self._path, self._calls, self._settings = path, calls, (metric, tuple(controls))
        each_point, parts = path.executor.each_point, (controls.temperature, *vars(metric).values())
        self._turn_and_drift = each_point(_turn_and_drift, calls, parts)
        outer = torch.full_like(controls.aim, _OUTER_TURN)
        self._turns, self._zero = (outer, 1 - 2 * outer), torch.zeros_like(outer)
        blind = controls._replace(aim=torch.full_like(outer, math.inf), rate=self._zero)
        self._finish, self._finish_blind = (
            each_point(_finish, calls, (*each, *parts[1:])) for each in (controls, blind)
        )

    def step(self, density: Density, start: State, generator: Generator) -> State:
        """The chains one step on, for two gradients. `start` must be of the same `density`."""
        return self._replayed([density], start, generator)

    def blind_step(self, densities: Iterator[Density], start: State, generator: Generator) -> State:
        """A step with a new minibatch for each gradient, whose energy error is thus unknown."""
        return self._replayed([next(densities), next(densities)], start, generator)

    def _replayed(self, densities: list[Density], start: State, generator: Generator) -> State:
        """One graph serves every level and minibatch, so their tensors are its arguments."""

        def step(state: Any, metric: Metric, controls: Any, rows: Any, generator: Generator) -> Any:
            own = Integrator(self._path, self._calls, metric, Controls(*controls))
            return tuple(own._step([*map(densities[0].on, rows)], State(*state), generator))

        made, path, name = None, self._path, densities[0].name
        if path.executor.cuda_graphs is not None and name is not None:
            arguments = (tuple(start), *self._settings, tuple(one.rows for one in densities))
            made = path.executor.replayed(path.stats, name, step, arguments, generator)
        return self._step(densities, start, generator) if made is None else State(*made[0])

    def _step(self, densities: Sequence[Gradient], start: State, generator: Generator) -> State:
        z, u, gradient, kinetic = start.z, start.direction, start.gradient, self._zero
        for share, density in zip(self._turns, (densities[0], densities[-1]), strict=True):
            z, u, kinetic = self._turn_and_drift(
                None, z, u, gradient, kinetic, share, start.step_size
            )
            log_density, gradient = density(z)
        finish = self._finish if len(densities) == 1 else self._finish_blind
        return State(*finish(generator, z, u, gradient, kinetic, log_density[:, None], *start))


def _turn_and_drift(_: object, *tensors: Tensor) -> tuple[Tensor, ...]:
    z, u, gradient, kinetic, share, size, temperature, *parts = tensors
    metric = Metric(*parts)
    u, change = turn(u, metric.pull(gradient), share * size / temperature)
    return z.addcmul(size / 2, metric.push(u)), u, kinetic + change


def _finish(generator: Generator | None, *tensors: Tensor) -> tuple[Tensor, ...]:
    """The next `State`: make the last turn, undo a wild step, add noise, tune the step size."""
    (z, u, gradient, kinetic, log_density), start = tensors[:5], State(*tensors[5:11])
    (temperature, aim, leniency, rate, noise), metric = tensors[11:16], Metric(*tensors[16:])
    u, change = turn(u, metric.pull(gradient), _OUTER_TURN * start.step_size / temperature)
    gain = (log_density - start.log_density) / temperature
    excess = (kinetic + change - gain).square() / (aim + (leniency * gain.relu()).square())
    sound = excess < _WILD  # and not NaN
    u = u.where(sound, -start.direction)
    growth = rate * (1 - excess.where(excess < _CLIPPED, _CLIPPED))
    return (
        z.where(sound, start.z),
        log_density.where(sound, start.log_density),
        gradient.where(sound, start.gradient),
        unit(u.addcmul(noise, normal(u, generator))),
        start.step_size * growth.clamp(min=-_MOST_SHRINKING).exp(),
        start.undone + ~sound,
    )
