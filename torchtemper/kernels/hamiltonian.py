"""Hamiltonian Monte Carlo, and MALA as its one-step form."""

import math
from dataclasses import dataclass

import torch
from torch import Generator, Tensor

from torchtemper.kernels import metric
from torchtemper.kernels.base import Move, Tuning
from torchtemper.kernels.continuous import ContinuousKernel, Mass, StepSize
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.runtime import checks
from torchtemper.runtime.randomness import normal
from torchtemper.runtime.trees import select

_DIVERGENCE = 1000.0
_LONGEST_STRIDE = 12.0  # standard deviations in one leapfrog step
_BLOCKED_SHARE = 0.35


@dataclass(frozen=True, eq=False, kw_only=True)
class _Trajectory(Move):
    """`blocked` marks the trajectories that ran into zero density."""

    blocked: Tensor


class HMC(ContinuousKernel):
    """Hamiltonian Monte Carlo with the leapfrog integrator.

    Args:
        step_size: The first step size, in units of the fitted mass. A function of the `[n]`
            tensor of β gives the step sizes outright, and turns adaptation off.
        steps: Leapfrog steps. By default, enough to cross the level, and 10 without adaptation.
        max_steps: The most steps to choose.
        mass: `"auto"` is dense up to 128 coordinates, then diagonal.
        adapt: False keeps `step_size` as it is, with the identity mass.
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
        start = here = path.with_gradient(particles)
        size = self._step_sizes(tuning, start, generator)
        half, force = size / 2, self._force(tuning, start)
        momentum = normal(force, generator)
        first_kinetic = kinetic = 0.5 * momentum.square().sum(1)
        low = high = kinetic - start.log_density
        sound, whitened = low.isfinite(), "factor" in tuning or "scale" in tuning
        for _ in range(round(tuning["steps"])):
            momentum = momentum.addcmul(half, force)
            stride = size * momentum
            z = self._add(here.z, metric.push(tuning, stride))
            if whitened:
                sound = sound & (stride.abs().amax(1) < _LONGEST_STRIDE)
            # A diverged trajectory is parked, so the model never sees the points it would fly to.
            here = path.evaluate(select(sound, z, start.z), start.beta, gradient=True)
            force = self._force(tuning, here)
            momentum = momentum.addcmul(half, force)
            kinetic = 0.5 * momentum.square().sum(1)
            # Strides and the energy's range are the same both ways, which keeps detailed balance.
            energy = kinetic - here.log_density
            low, high = torch.minimum(low, energy), torch.maximum(high, energy)
            sound = sound & (high - low < _DIVERGENCE)
        correction = torch.where(sound, first_kinetic - kinetic, -math.inf)
        move = self.accept(start, here, correction, generator)
        return _Trajectory(move.particles, move.acceptance, blocked=high == math.inf)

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
        tuning, width = metric.fit(tuning, self._read(particles.z), self._read(gradient), weights)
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

    def _force(self, tuning: Tuning, particles: Particles) -> Tensor:
        assert particles.gradient is not None
        return metric.pull(tuning, self._read(particles.gradient))

    def _first_step_size(self) -> float:
        return float(len(self.columns) ** -0.25)

    def _wanted_acceptance(self) -> float:
        return 0.85


class MALA(HMC):
    """The Metropolis-adjusted Langevin algorithm: y = x + (ε²/2) ∇log p(x) + ε ξ.

    The arguments are those of `HMC`.
    """

    def __init__(
        self, step_size: StepSize = None, *, mass: Mass = "auto", adapt: bool = True
    ) -> None:
        super().__init__(step_size, 1, mass=mass, adapt=adapt)

    def _wanted_acceptance(self) -> float:
        return 0.65
