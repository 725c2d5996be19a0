"""What exploring found. No later step changes it."""

from dataclasses import dataclass, field

from torch import Tensor

from torchtemper.auto.budget import FEW_DIMENSIONS
from torchtemper.auto.call import SampleCall
from torchtemper.auto.explore.pilots import Pilot
from torchtemper.search.optima import ModeSearch

PRIOR = "the prior"

AGREEING_STARTS = 3
"""Optimisations that must end in a mode before it is believed."""

DRAWS_A_DIMENSION = 4
"""Effective draws that tell a covariance."""

_MANY_SINGLETONS = 3  # one or two modes found only once are common in a complete search
_FLAT = 1.0  # nats of likelihood that optimising may gain over the particles, if it hides nothing
_PILOT_BIAS = 5.0  # nats by which a brief annealing may fall short of the mode that it is in


@dataclass(frozen=True, eq=False)
class Findings(ModeSearch):
    """Everything here is in the coordinates of `call`.

    Attributes:
        pilot: The annealing from `origin`.
        cloud: Posterior draws if that finished, folded like the modes.
        starts: How many points were optimised.
        searched: How many were looked at for a mode.
        hidden: How many of the last `modes` each further search added.
        recentred: The parameters that were recentred.
        unverified: The share of the mass that may lie where a learned map has ceased to fit.
        valley: A second basin is not ruled out, where the preset assumes a single mode.
        second: Log Z and its error by a second annealing from the prior, if one was needed.
    """

    call: SampleCall
    pilot: Pilot
    cloud: Tensor
    starts: int
    searched: int
    hidden: dict[str, int] = field(default_factory=dict)
    recentred: tuple[str, ...] = ()
    unverified: float = 0.0
    valley: bool = False
    second: tuple[float, float] | None = None
    origin: str = PRIOR

    @property
    def incomplete(self) -> bool:
        """Modes that were found once suggest as many that were never found (Good and Turing)."""
        return self.unsorted + sum(mode.hits == 1 for mode in self.modes) >= _MANY_SINGLETONS

    @property
    def single_basin(self) -> bool:
        """There is one basin, which annealing reached, so HMC can go on from its particles."""
        single = len(self.modes) + self.unsorted <= 1 and self.pilot.finished and not self.hidden
        reached = all(mode.log_mass < self.pilot.run.log_z[-1] + _PILOT_BIAS for mode in self.modes)
        return single and reached and self.call.smooth

    @property
    def wide_basin(self) -> bool:
        """That basin has many dimensions and no folds, so gradients tell more than weights do."""
        many = self.call.target.dim > FEW_DIMENSIONS
        return many and self.single_basin and not self.symmetry.layers

    @property
    def cloud_suffices(self) -> bool:
        """The annealed particles alone can give a fit: by their number, or with their gradients."""
        many = len(self.cloud) > DRAWS_A_DIMENSION * self.call.target.dim
        by_gradients = self.pilot.context is None or (self.call.smooth and not self.modes)
        return self.pilot.finished and (many or by_gradients)

    @property
    def is_about_the_prior(self) -> bool:
        """A network that its data hardly move needs no fit, which folding would only cut off."""
        run, folded = self.pilot.run, self.symmetry.layers and self.call.target.dim > FEW_DIMENSIONS
        if not folded or self.optima is None or self.hidden or run.betas != [0, 1]:
            return False
        highest = run.population.particles.terms[:, -1].max()
        return bool(self.optima.terms[:, -1].max() < highest + _FLAT)

    @property
    def can_fit(self) -> bool:
        """If no two starts agree on the top, a fit to the modes would cover one of countless."""
        confirmed = bool(self.hidden or (self.modes and self.modes[0].hits > 1))
        return not self.call.target.space.discrete and (confirmed or self.cloud_suffices)
