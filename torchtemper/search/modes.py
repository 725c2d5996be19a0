"""Group the optima from many starts into distinct modes, each with a Laplace approximation."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

from torch import Tensor

from torchtemper.engine.context import RunContext
from torchtemper.paths.particles import Particles
from torchtemper.search.laplace import fit_scale
from torchtemper.serialization.records import record
from torchtemper.stats.circular import wrapped
from torchtemper.stats.scales import Scale
from torchtemper.utils.precision import to_float64

ScaleFit = Callable[[RunContext, Tensor, Tensor], Scale]
"""From a context, a maximum and the widths of the region searched to the scale of its mode."""

_MOST_MODES = 48  # each becomes a component that every draw must be evaluated under
_MOST_ELEMENTS = 2**20  # in the scales of all the modes
_DEPTH = 25.0  # nats below the highest mode, beyond which only annealing is relied on
_BULK_MARGIN = 4  # on a squared whitened distance, whose mean in a mode's bulk is the dimension
_NEGLIGIBLE = 12.0  # nats below the largest mass
_DIMENSIONS_A_NAT = 10  # the error of a Laplace mass grows with the dimension
_MOST_SPIKES = 4  # measured, before all the other optima above the bulk are taken for spikes too


@record("mode")
@dataclass(frozen=True, eq=False)
class Mode:
    """A local maximum.

    Attributes:
        scale: The factor of the covariance, in float64.
        log_mass: The Laplace estimate of its part of Z.
        hits: How many starts ended in it.
        angles: The columns that wrap.
    """

    loc: Tensor
    scale: Scale
    log_mass: float
    hits: int
    angles: Tensor | None = None

    @property
    def log_peak(self) -> float:
        """The log density at the top."""
        return (
            self.log_mass - float(self.scale.log_volume()) - len(self.loc) * math.log(math.tau) / 2
        )

    def squared_distance(self, z: Tensor) -> Tensor:
        """Of `[n, dim]` points in float64, in the mode's own standard deviations."""
        return self.scale.dual().pull(wrapped(z - self.loc, self.angles)).square().sum(1)

    def holds(self, z: Tensor) -> Tensor:
        """Which points lie in the mode's bulk, as does a start that stopped early."""
        return self.squared_distance(z) < _BULK_MARGIN + z.shape[1]


def negligible_below(log_mass: float, dim: int) -> float:
    """The Laplace mass under which a mode in `dim` dimensions is nothing beside `log_mass`."""
    return log_mass - _NEGLIGIBLE - dim / _DIMENSIONS_A_NAT


def find_modes(
    context: RunContext,
    optima: Particles,
    width: Tensor,
    allowance: int,
    least_mass: float = -math.inf,
    bulk_top: float = math.inf,
    fit: ScaleFit = fit_scale,
) -> tuple[list[Mode], int]:
    """The distinct modes, highest first, and how many optima the allowance left unsorted.

    An optimiser that runs down the neck of a funnel ends very high, in next to no volume. Such a
    spike is no mode, and must not hide the modes below it.

    Args:
        width: `[dim]` rough widths of the region searched.
        allowance: The evaluations to spend.
        least_mass, bulk_top: A spike has less log mass than the one, and lies above the other or
            is still rising.
        fit: Gives the scale of the mode at a point.
    """
    log_density, z = to_float64(optima.log_density), to_float64(optima.z)
    dim, spikes, modes = z.shape[1], 0, list[Mode]()
    waiting = log_density > -math.inf
    limit, most = context.path.stats.evaluations + allowance, _MOST_MODES
    while (
        waiting.any()
        and len(modes) < most
        and (context.path.stats.evaluations < limit or not modes)
    ):
        top = int(log_density.masked_fill(~waiting, -math.inf).argmax())
        scale = context.once("mode scale", partial(fit, context, z[top], to_float64(width)), z[top])
        most = min(most, _MOST_ELEMENTS // (dim * max(1, scale.rank)))
        log_mass = float(log_density[top] + scale.log_volume() + 0.5 * dim * math.log(2 * math.pi))
        mode = Mode(z[top], scale, log_mass, 0, context.path.target.space.angles)
        own = waiting & mode.holds(z)
        waiting &= ~own
        waiting[top] = False
        if log_mass < least_mass and (log_density[top] > bulk_top or _rising(optima, top, scale)):
            if (spikes := spikes + 1) == _MOST_SPIKES:
                waiting &= log_density <= bulk_top
        else:
            if not modes:
                waiting &= log_density > log_density[top] - _DEPTH - 2 * math.sqrt(dim)
            modes.append(replace(mode, hits=int(own.sum())))
    return modes, int(waiting.sum())


def _rising(optima: Particles, row: int, scale: Scale) -> bool:
    """The gradient foretells a gain of half a nat or more."""
    if optima.gradient is None:
        return False
    return bool(scale.pull(to_float64(optima.gradient[row, None])).norm() > 1)
