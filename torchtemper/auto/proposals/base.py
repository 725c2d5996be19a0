"""A density that has been tried on the posterior, and what its trial showed."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

from torch import Size, Tensor

from torchtemper.auto.budget import FEW_DIMENSIONS
from torchtemper.auto.explore.findings import DRAWS_A_DIMENSION, Findings
from torchtemper.auto.explore.pilots import Pilot, run_pilot
from torchtemper.auto.proposals.mixtures import refitted
from torchtemper.engine.context import RunContext
from torchtemper.families.mixture import Mixture, scales_of
from torchtemper.kernels import metric
from torchtemper.kernels.base import Tuning
from torchtemper.kernels.hamiltonian import HMC
from torchtemper.paths.base import Path
from torchtemper.paths.fitted import (
    PRIOR_SHARE,
    FittedPath,
    defended_log_prob,
    with_compiled_target,
)
from torchtemper.paths.particles import Particles
from torchtemper.search.symmetry import FoldedPath
from torchtemper.stats.weights import effective_size, log_mean_exp
from torchtemper.utils.precision import to_float64

GOOD_EFFICIENCY = 0.6
"""A better fit could then save no more than 40% of the draws."""

FAIR_EFFICIENCY = 0.1
"""Below it, the weights say too little of how to fit better."""

OUTSIZE = math.log(20)
"""A log weight this far above the mean's marks where a proposal is too thin."""

PILOT_SHARE = 0.1
"""Of the budget left, for annealing or chains that serve a fit. Most must stay for the estimate."""

_TRIAL_DRAWS, _TRIAL_PARTS = (
    (64, 4096),
    50,
)  # the most tell an efficiency of a few percent from none
_LEAST_ESS = 40  # effective draws that tell the weights of a mixture's components
_LEAST_PARTICLES = 64  # with fewer, a pilot's error of log Z is itself too noisy to compare
_WIDEST_TURN = 2.0  # radians in one step; towards π the kick tan(angle / 2) diverges


def outsize_draw(z: Tensor, log_weights: Tensor) -> Tensor | None:
    """The heaviest of the draws `z`, as `[1, dim]`, if it far outweighs the rest."""
    if log_weights.max() - log_mean_exp(log_weights) > OUTSIZE:
        return z[int(log_weights.argmax()), None]
    return None


class Density(Protocol):
    """A normalised density on `[n, dim]` flat coordinates."""

    def sample(self, shape: Size, /) -> Tensor: ...

    def log_prob(self, z: Tensor, /) -> Tensor: ...


@dataclass(frozen=True, eq=False)
class Proposal:
    """A density with a share of the prior, and weighted draws from it.

    Attributes:
        path: From it to the posterior.
        brief_path: The same, for work too short to repay compiling the density.
        source: The way in which it was fitted.
    """

    found: Findings
    density: Density
    path: FittedPath
    brief_path: FittedPath
    z: Tensor
    log_weights: Tensor
    source: object = None

    @classmethod
    def tried(cls, found: Findings, density: Density, source: object = None) -> "Proposal":
        call, path = found.call, FittedPath(density, prior_share=PRIOR_SHARE)
        if found.symmetry.layers:
            path = FoldedPath(density, found.symmetry, PRIOR_SHARE)
        brief = with_compiled_target(path := call.bind(path), call.path)
        most = _TRIAL_DRAWS[1] // (call.preset.thrift if call.target.dim <= FEW_DIMENSIONS else 1)
        n = max(_TRIAL_DRAWS[0], min(most, call.left // _TRIAL_PARTS))
        none = found.cloud[:0]
        return cls(found, density, path, brief, none, none, source).redrawn("trial draws", n)

    def redrawn(self, stage: str, n: int) -> "Proposal":
        """With `n` fresh draws in place of its own."""
        brief = self.brief_path

        def draw() -> tuple[Tensor, Tensor]:
            particles, log_weights = brief.start(brief.draw(n))
            return particles.z, log_weights + brief.increment(particles, 1.0)

        z, log_weights = self.found.call.context(self.path).once(stage, draw, n)
        return replace(self, z=z, log_weights=log_weights)

    @cached_property
    def ess(self) -> float:
        return float(effective_size(self.log_weights).nan_to_num(0.0))

    @property
    def efficiency(self) -> float:
        """The effective sample size for each draw."""
        return self.ess / len(self.z)

    @property
    def too_uneven_to_refit(self) -> bool:
        return self.ess < _LEAST_ESS + DRAWS_A_DIMENSION * self.z.shape[1]

    @cached_property
    def mixture(self) -> Mixture:
        """The mixture that the density is, or is a map of, or else one that is fitted to it."""
        base = getattr(self.density, "base", self.density)
        return base if isinstance(base, Mixture) else refitted(None, self.z)

    def log_prob(self, other: "Proposal") -> Tensor:
        """At the draws of `other`, which may be itself, in float64."""
        if other is self:
            return self._own_log_prob
        return to_float64(defended_log_prob(self.density, other.z, other._log_prior, PRIOR_SHARE))

    @cached_property
    def _own_log_prob(self) -> Tensor:
        return to_float64(defended_log_prob(self.density, self.z, self._log_prior, PRIOR_SHARE))

    @cached_property
    def _log_prior(self) -> Tensor:
        return self.path.target.space.locate(self.z).log_prior + self.found.symmetry.log_size

    def context(self, path: Path) -> RunContext:
        """On `path`, with a kernel that the density preconditions."""
        call = self.found.call
        return call.context(
            path, Preconditioned(self.mixture, call.trajectory) if call.smooth else None
        )

    @property
    def pilot_size(self) -> int:
        return max(self.found.call.size, _LEAST_PARTICLES)

    @cached_property
    def pilot(self) -> Pilot:
        """An annealing run from it, which is made when it is first asked for."""
        context = self.context(self.path)
        return run_pilot(self.found.call, context, "fitting", self.pilot_size, PILOT_SHARE)


class Preconditioned(HMC):
    """HMC with the mass of a mixture's heaviest component, retuned if the particles are enough."""

    def __init__(self, fit: Mixture, max_steps: int) -> None:
        super().__init__(max_steps=max_steps)
        self.start = scales_of(fit)[fit.log_weights.argmax()]

    def initial_tuning(self, like: Tensor) -> Tuning:
        return metric.with_form(super().initial_tuning(like), self.start)

    def calibrate(
        self, path: Path, tuning: Tuning, particles: Particles, weights: Tensor
    ) -> Tuning:
        if 2 * len(self.start.scale) > len(particles):
            return tuning
        return super().calibrate(path, tuning, particles, weights)

    def _drift_and_kick(self, size: Tensor) -> tuple[Tensor, Tensor]:
        """These three shears make an exact rotation, so a standard normal adds no energy error.

        In many dimensions that error is what holds the plain leapfrog to short steps.
        """
        if len(self.columns) <= FEW_DIMENSIONS:
            return super()._drift_and_kick(size)
        angle = size.clamp(max=_WIDEST_TURN)
        return angle.sin(), (angle / 2).tan()
