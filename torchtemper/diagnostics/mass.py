"""Compare a run with an independent measure of the mass around each mode."""

import math
from dataclasses import dataclass, field
from statistics import NormalDist

import torch
from torch import Tensor

from torchtemper.diagnostics.evidence import FROM_A_FIT
from torchtemper.result import Result
from torchtemper.serialization.records import record
from torchtemper.stats.samples import WeightedSamples
from torchtemper.stats.weights import effective_size, log_mean_exp, log_mean_se
from torchtemper.utils.precision import to_float64

_ERRORS = 3.5  # a one-sided test, which a right run fails once in 4,000
_SHARE_ERRORS = 4.0  # more, since every mode is tested
_LEAST_GAP = 0.02  # of log Z, or of the weight: less is not worth a warning
_LEAST_ESS = 16  # of a mode's draws, below which the error of its mass is unreliable
_NEARLY_ALL = 0.9  # the regions of normal modes hold about 98%
_UNCONFIRMED = 0.04  # of the runs whose shares are as good as their errors say
_ENTROPY_MARGIN = 10.0  # nats; a mode less far above the chains is caught by its share


@record("mass_check")
@dataclass(frozen=True)
class MassCheck:
    """What the check for missed mass has to say, and the evaluations that it took.

    It has `confirmed` the run if several modes hold nearly all its weight, in the right shares.
    """

    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    evaluations: int = 0
    confirmed: bool = False


@dataclass(frozen=True, eq=False)
class ModeMasses:
    """The mass in a region around each of k modes. The regions do not overlap.

    Attributes:
        log_weights: `[k, m]` importance weights, whose mean in each row is that region's mass.
        labels: `[n]`, the region that each of the run's draws is in, or -1.
    """

    log_weights: Tensor
    labels: Tensor

    @property
    def measured(self) -> list[int]:
        """The regions whose mass is known well enough to compare."""
        return [k for k, w in enumerate(self.log_weights) if effective_size(w) >= _LEAST_ESS]

    def confirm(self, result: Result) -> bool:
        """Two or more measured regions hold nearly all of the run's weight, in the right shares.

        This excuses chains that have not mixed. They keep the shares that they began with, whose
        error they cannot know, so it is not enough that the shares escape a warning.
        """
        if len(rows := self.measured) < 2:
            return False
        _, covered, gaps, errors = _compared(self, rows, result)
        limit = -NormalDist().inv_cdf(_UNCONFIRMED / 2 / (len(rows) - 1))
        return bool(covered > _NEARLY_ALL and (gaps.abs() <= limit * errors).all())

    @property
    def total(self) -> tuple[float, float]:
        """The log of the mass in all the regions, which Z is at least, and its standard error."""
        sums = self.log_weights.logsumexp(0)
        return float(log_mean_exp(sums)), float(log_mean_se(sums))


def more_mass_found(masses: ModeMasses, result: Result) -> list[str]:
    """The regions alone hold more than the run's Z."""
    if result.log_z is None or result.log_z_se is None:
        return []
    (found, error), log_z = masses.total, float(result.log_z)
    if not found - log_z > _LEAST_GAP + _ERRORS * math.hypot(error, result.log_z_se):
        return []
    return [
        f"The run has missed mass: a search for modes found a log Z of at least {found:.2f} ± "
        f"{error:.2f}, against the run's {log_z:.2f}. {FROM_A_FIT}"
    ]


def mode_underweighted(masses: ModeMasses, result: Result) -> list[str]:
    """Some region has too small a part of the weight that the run gives to all of them."""
    if len(rows := masses.measured) < 2:
        return []
    shares, covered, gaps, errors = _compared(masses, rows, result)
    worst = (-gaps - _SHARE_ERRORS * errors).argmax()
    if not -gaps[worst] > _LEAST_GAP * covered + _SHARE_ERRORS * errors[worst]:
        return []
    given = (shares + gaps / covered)[worst].clamp(min=0)
    return [
        f"The run has missed mass: a search found a mode with {shares[worst]:.0%} of the mass, to "
        f"which the run gives {given:.0%}. {FROM_A_FIT}"
    ]


def chains_far_below(masses: ModeMasses, z: Tensor, log_density: Tensor) -> list[str]:
    """For a run with no log Z, from equally weighted draws `z` and their log densities.

    The log of the mass that draws stand for is their mean log density plus their entropy, and no
    distribution has more entropy than independent normals of the same variances.
    """
    entropy = 0.5 * (2 * math.pi * math.e * to_float64(z).var(0)).log().sum()
    most, (found, error) = float(to_float64(log_density).mean() + entropy), masses.total
    if not -math.inf < most < found - _ENTROPY_MARGIN - _ERRORS * error:
        return []
    return [
        f"The run has missed mass: a search found modes with a log mass of {found:.1f}, and the "
        f"region that the chains are in has at most {most:.1f}. {FROM_A_FIT}"
    ]


def _compared(
    masses: ModeMasses, rows: list[int], result: Result
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The regions' shares, the run's weight in them all, its excess in each, and their errors."""
    log_weights = masses.log_weights[rows]
    shares = log_weights.logsumexp(1).softmax(0)
    variances = (shares * torch.stack([log_mean_se(w) for w in log_weights])).square()
    variances = (1 - shares).square() * variances + shares.square() * (variances.sum() - variances)

    inside = (masses.labels[:, None] == masses.labels.new_tensor(rows)).to(shares)
    covered = to_float64(result.weights) @ inside.sum(1)
    excess = inside - shares * inside.sum(1, keepdim=True)
    gaps, errors = WeightedSamples(excess, result.log_weights, result.groups).expectation()
    # A mode with no draw in it has an observed error of zero.
    chance = covered * shares * (1 - shares) / to_float64(result.ess)
    errors = (torch.maximum(errors.square(), chance) + covered.square() * variances).sqrt()
    return shares, covered, gaps, errors
