"""Random-walk Metropolis."""

import math

from torch import Generator, Tensor

from torchtemper.kernels import metric
from torchtemper.kernels.base import Move, Tuning
from torchtemper.kernels.continuous import ContinuousKernel
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.utils.randomness import normal


class RandomWalk(ContinuousKernel):
    """Random-walk Metropolis with a Gaussian proposal. It needs no gradient.

    It moves the continuous parameters, in flat coordinates. By default the proposal's covariance is
    fitted to the particles, and its size is tuned by the acceptance rate.

    Args:
        step_size: The standard deviation from which tuning starts, in units of the particles' own
            spread. By default 2.38 / √d, for d coordinates. A function of the `[n]` tensor of β
            gives the standard deviations outright, and turns adaptation off.
        mass: The form of the fitted covariance: `"dense"`, `"diagonal"` or `"identity"`. `"auto"`
            is dense up to 128 coordinates, and diagonal beyond.
        adapt: False tunes nothing, and keeps `step_size`, which must then be given, as the standard
            deviation in every flat coordinate.
    """

    def step(self, path: Path, particles: Particles, tuning: Tuning, generator: Generator) -> Move:
        if not self._traceable:
            return self._walk(path, particles, tuning, generator)
        arguments = (particles, tuning)
        return path.executor.run(path, self._walk, arguments, generator, evaluates=True)

    @property
    def _traceable(self) -> bool:
        return type(self) is RandomWalk  # a subclass may make choices that a graph would freeze

    def _walk(self, path: Path, particles: Particles, tuning: Tuning, generator: Generator) -> Move:
        proposal = path.evaluate(self.propose(particles, tuning, generator), particles.beta)
        return self.accept(particles, proposal, 0.0, generator)

    def propose(self, particles: Particles, tuning: Tuning, generator: Generator) -> Tensor:
        """Coordinates drawn from the symmetric proposal."""
        direction = metric.push(tuning, normal(self._read(particles.z), generator))
        return self._add(particles.z, self._step_sizes(tuning, particles, generator) * direction)

    def calibrate(
        self, path: Path, tuning: Tuning, particles: Particles, weights: Tensor
    ) -> Tuning:
        return (
            metric.fit(tuning, self._cloud(particles, weights), None, weights)[0]
            if self.adapts
            else tuning
        )

    def _first_step_size(self) -> float:
        return 2.38 / math.sqrt(len(self.columns))

    def _wanted_acceptance(self) -> float:
        return 0.33 + 0.2 / len(self.columns)  # the optimum, plus the short steps' easy successes
