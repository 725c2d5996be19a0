"""Hamiltonian Monte Carlo, and MALA as its one-step form (Neal 2011, arxiv.org/abs/1206.1901).

Draw a momentum p ~ N(0, I). With g = ∇ log p_β(z) and a step size ε, repeat the leapfrog step

    p += ε g / 2;   z += ε p;   p += ε g / 2

and accept the end with probability min(1, exp(-ΔH)), where H = |p|² / 2 - log p_β(z). The
coordinates are first whitened by the fitted mass. The loop is cut after each change of z, so that
one pass of it holds one gradient.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Generator, Tensor

from torchtemper.kernels import metric
from torchtemper.kernels.base import Move, Tuning
from torchtemper.kernels.continuous import ContinuousKernel, Mass, StepSize
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.targets.unchecked import unchecked
from torchtemper.utils import checks
from torchtemper.utils.randomness import normal
from torchtemper.utils.trees import select

_DIVERGENCE = 1000.0  # a range of the energy that marks a divergence, as in Stan
_LONGEST_STRIDE = 12.0  # standard deviations in one leapfrog step; a longer one is a divergence
_BLOCKED_SHARE = 0.35  # of trajectories that may hit zero density before they are shortened


@dataclass(frozen=True, eq=False, kw_only=True)
class _Trajectory(Move):
    """`blocked` marks the trajectories that ran into zero density.

    `kinetic` is the energy of the last momentum, and infinite if the trajectory was cut short.
    """

    blocked: Tensor
    kinetic: Tensor


@dataclass(eq=False)
class _Constants:
    """What stays fixed along a trajectory: its β, the powers of the terms, and its steps."""

    beta: Tensor
    multipliers: Tensor
    position_step: Tensor
    momentum_step: Tensor


@dataclass(eq=False)
class _PhasePoint:
    """A trajectory just after a change of `z`, and the range of its energy so far."""

    z: Tensor
    momentum: Tensor
    lowest: Tensor
    highest: Tensor

    @property
    def stable(self) -> Tensor:
        """Strides and the energy's range are the same both ways, which keeps detailed balance."""
        return self.highest - self.lowest < _DIVERGENCE

    def __len__(self) -> int:
        return len(self.z)


class HMC(ContinuousKernel):
    """Hamiltonian Monte Carlo with the leapfrog integrator: the usual default, given gradients.

    It moves the continuous parameters, in flat coordinates. By default the mass matrix is fitted to
    the particles and their gradients, and the step size and the number of steps are tuned.

    Neal (2011), *MCMC using Hamiltonian dynamics*, https://arxiv.org/abs/1206.1901

    Args:
        step_size: The step size from which tuning starts, in coordinates whitened by the mass. By
            default d^(-1/4), for d coordinates. A function of the `[n]` tensor of β gives the step
            sizes outright, and turns adaptation off.
        steps: The leapfrog steps in a trajectory, each of which costs a gradient. By default,
            enough to cross the distribution, or 10 without adaptation.
        max_steps: The most steps to choose, if `steps` is not given.
        mass: The form of the mass matrix: `"dense"`, `"diagonal"` or `"identity"`. `"auto"` is
            dense up to 128 coordinates, and diagonal beyond.
        adapt: False tunes nothing: it keeps `step_size`, which must then be given, and the identity
            mass.
    """

    needs_gradient = True

    def __init__(
        self,
        step_size: StepSize = None,
        steps: int | None = None,
        *,
        max_steps: int = 24,
        mass: Mass = "auto",
        adapt: bool = True,
    ) -> None:
        super().__init__(step_size, mass=mass, adapt=adapt)
        self.steps = None if steps is None else checks.whole("steps", steps)
        self.max_steps = checks.whole("max_steps", max_steps)

    def step(self, path: Path, particles: Particles, tuning: Tuning, generator: Generator) -> Move:
        # The floats change from level to level, and a compiled piece would take them as fixed.
        mass = {name: value for name, value in tuning.items() if not isinstance(value, float)}
        arguments, inner_steps = (path.with_gradient(particles), mass), round(tuning["steps"]) - 1
        return path.executor.run_with_loop(
            path, self._integrate, arguments, inner_steps, generator
        )[0]

    def initial_tuning(self, like: Tensor) -> Tuning:
        steps = self.steps or min(self.max_steps, 3 if self.adapts else 10)
        trajectory = {"steps": float(steps), "time": math.pi / 2, "reach": 1.0}
        return {**super().initial_tuning(like), **trajectory}

    def calibrate(
        self, path: Path, tuning: Tuning, particles: Particles, weights: Tensor
    ) -> Tuning:
        if not self.adapts:
            return tuning
        gradient = path.with_gradient(particles).gradient
        assert gradient is not None
        tuning, width = metric.fit(
            tuning, self._cloud(particles, weights), self._read(gradient), weights
        )
        # A quarter turn forgets both the position and the energy.
        return {**tuning, "time": math.pi / 2 * width}

    def adapt(self, tuning: Tuning, move: Move, weights: Tensor, rate: float) -> Tuning:
        if self.steps is not None or not self.adapts:
            return super().adapt(tuning, move, weights, rate)
        # Finer steps do not help against a hard boundary; only a shorter trajectory does.
        assert isinstance(move, _Trajectory)
        clear = weights * ~move.blocked
        share = float(clear.sum())
        reach = min(1.0, tuning["reach"] * math.exp(2.5 * rate * (share - 1 + _BLOCKED_SHARE)))
        tuning = super().adapt(tuning, move, clear / max(share, 1e-30), rate)
        time = reach * tuning["time"]
        size = tuning["step_size"].clamp(max=1.5 * time) if time > 0 else tuning["step_size"]
        steps = float(max(1, min(self.max_steps, time / float(size))))
        return {**tuning, "step_size": size, "steps": steps, "reach": reach}

    def _integrate(
        self, path: Path, start: Particles, mass: Tuning, inner_steps: int, generator: Generator
    ) -> tuple[_Trajectory, Tensor]:
        """The move, and its end's log density, by which a compiled form of it can be checked."""
        run, repeat = path.executor.run, path.executor.repeat
        point, fixed, first = run(path, self._refresh_momentum, (start, mass), generator)
        if inner_steps:
            point = repeat(path, self._leapfrog_step, (point, fixed, mass), inner_steps)
        end = path.evaluate(point.z, start.beta, gradient=True)
        last, blocked = run(path, self._last_half_step, (end, point, fixed, mass))
        move = run(path, self._accept_reject, (start, end, first - last), generator)
        trajectory = _Trajectory(move.particles, move.acceptance, blocked=blocked, kinetic=last)
        return trajectory, end.log_density.masked_fill(last.isinf(), 0.0)

    def _refresh_momentum(
        self, path: Path, start: Particles, mass: Tuning, generator: Generator
    ) -> tuple[_PhasePoint, _Constants, Tensor]:
        """Draw a momentum and begin the first step. Also gives the first kinetic energy."""
        size, force = self._step_sizes(mass, start, generator), self._force(mass, start)
        fixed = _Constants(
            start.beta, path.stacked_coefficients(start.beta), *self._drift_and_kick(size)
        )
        momentum = self._draw_momentum(force, generator)
        kinetic = self._kinetic(momentum)
        energy = kinetic - start.log_density
        point = _PhasePoint(start.z, momentum, energy, energy)
        return self._begin_step(point, force, fixed, mass), fixed, kinetic

    def _leapfrog_step(
        self, path: Path, point: _PhasePoint, fixed: _Constants, mass: Tuning, _: None
    ) -> _PhasePoint:
        """Take the gradient, and with it end one step and begin the next."""
        with unchecked(path.target):  # any force keeps the move exact, as its end is validated
            here = path.evaluate_on_trajectory(point.z, fixed.beta, fixed.multipliers)
        return path.executor.run(path, self._join_steps, (here, point, fixed, mass))

    def _join_steps(
        self,
        path: Path,
        here: Particles,
        point: _PhasePoint,
        fixed: _Constants,
        mass: Tuning,
        _: None,
    ) -> _PhasePoint:
        force = self._force(mass, here)
        return self._begin_step(self._end_step(point, force, fixed, here)[0], force, fixed, mass)

    def _last_half_step(
        self,
        path: Path,
        end: Particles,
        point: _PhasePoint,
        fixed: _Constants,
        mass: Tuning,
        _: None,
    ) -> tuple[Tensor, Tensor]:
        """The last kinetic energy, infinite after a divergence, and whether zero density was met.

        This is apart from `_accept_reject` since, in many dimensions, the sum's rounding changes
        the acceptance, and a compiled piece is refused if it departs from the eager one.
        """
        point, kinetic = self._end_step(point, self._force(mass, end), fixed, end)
        return torch.where(point.stable, kinetic, math.inf), end.log_density == -math.inf

    def _accept_reject(
        self, path: Path, start: Particles, end: Particles, correction: Tensor, generator: Generator
    ) -> Move:
        return self.accept(start, end, correction, generator)

    def _begin_step(
        self, point: _PhasePoint, force: Tensor, fixed: _Constants, mass: Tuning
    ) -> _PhasePoint:
        """Half a step of the momentum, then a whole step of the position."""
        momentum = self._kick(point.momentum, force, fixed.momentum_step)
        stride = fixed.position_step * self._velocity(momentum)
        if len(mass) > 1:  # with a fitted mass, a stride is in standard deviations
            too_long = stride.abs().amax(1) >= _LONGEST_STRIDE
            point = replace(point, highest=point.highest.masked_fill(too_long, math.inf))
        # A diverged trajectory stays where it is, so the model never sees where it would go.
        z = select(point.stable, self._add(point.z, metric.push(mass, stride)), point.z)
        return _PhasePoint(z, momentum, point.lowest, point.highest)

    def _end_step(
        self, point: _PhasePoint, force: Tensor, fixed: _Constants, here: Particles
    ) -> tuple[_PhasePoint, Tensor]:
        """The momentum's half step that follows the move to `here`, and the kinetic energy."""
        momentum = self._kick(point.momentum, force, fixed.momentum_step)
        kinetic = self._kinetic(momentum)
        energy = kinetic - here.log_density
        lowest, highest = torch.minimum(point.lowest, energy), torch.maximum(point.highest, energy)
        return _PhasePoint(point.z, momentum, lowest, highest), kinetic

    def _draw_momentum(self, like: Tensor, generator: Generator) -> Tensor:
        return normal(like, generator)

    def _kick(self, momentum: Tensor, force: Tensor, time: Tensor) -> Tensor:
        return momentum.addcmul(time, force)

    def _velocity(self, momentum: Tensor) -> Tensor:
        return momentum

    def _kinetic(self, momentum: Tensor) -> Tensor:
        return 0.5 * (momentum * momentum).sum(1)

    def _drift_and_kick(self, size: Tensor) -> tuple[Tensor, Tensor]:
        """How far the position moves in a step, and the momentum in each half of it."""
        return size, size / 2

    def _force(self, tuning: Tuning, particles: Particles) -> Tensor:
        assert particles.gradient is not None
        return metric.pull(tuning, self._read(particles.gradient))

    def _first_step_size(self) -> float:
        return float(len(self.columns) ** -0.25)

    def _wanted_acceptance(self) -> float:
        return 0.85


class MALA(HMC):
    """The Metropolis-adjusted Langevin algorithm: `HMC` with a single leapfrog step.

    With the identity mass it proposes y = x + (ε²/2) ∇ log p(x) + ε ξ, where ε is the step size and
    ξ is standard normal.

    Neal (2011), *MCMC using Hamiltonian dynamics*, https://arxiv.org/abs/1206.1901

    Args:
        step_size, mass, adapt: As in `HMC`.
    """

    def __init__(
        self, step_size: StepSize = None, *, mass: Mass = "auto", adapt: bool = True
    ) -> None:
        super().__init__(step_size, 1, mass=mass, adapt=adapt)

    def _wanted_acceptance(self) -> float:
        return 0.65


def divergences(move: Move) -> Tensor | None:
    """Which particles had a trajectory diverge in `move`; None if it made no trajectory."""
    if isinstance(move, _Trajectory):
        return move.kinetic.isinf() & ~move.blocked
    found = [flags for part in move.parts if (flags := divergences(part)) is not None]
    return torch.stack(found).any(0) if found else None
