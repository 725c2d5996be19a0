"""Find a funnel. Neither a fit nor HMC goes far into one, and weights do not show that."""

from dataclasses import dataclass

from torch import Generator, Tensor

from torchtemper.kernels import metric
from torchtemper.kernels.base import Tuning
from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.paths.population import Population
from torchtemper.paths.tempered import GeometricPath, PoweredPath
from torchtemper.stats.resampling import systematic

DRAWS = 2048
_STEEPEST = 5.0  # a normal gives 4.2 in one dimension, and 2.1 in four
_STEEP_DRAWS = 10  # that must exceed it, so that no stray draw counts as a neck


@dataclass(frozen=True)
class Funnel:
    """The steepest draws, and how many times steeper they are than the median draw.

    It is `made_by_likelihood` if that is steeper there than the prior and, unlike at a wall, in
    places high. Annealing reaches only the wide end of such a funnel.
    """

    particles: Particles
    ratio: float
    made_by_likelihood: bool

    def warnings(self) -> list[str]:
        return [
            f"Parts of the posterior are {self.ratio:.0f} times steeper than its bulk, as in a "
            "funnel. Some of the mass may lie out of reach, which the standard errors leave out. "
            "Reparametrise the model, for example in a non-centred form."
        ]


def find_funnel(particles: Particles, picks: Tensor, tuning: Tuning) -> Funnel | None:
    """`picks` are `DRAWS` equally weighted rows of `particles`, which are at β = 1."""
    assert particles.gradient is not None and particles.term_gradients is not None

    def steepness(gradient: Tensor) -> Tensor:
        return metric.pull(tuning, gradient).norm(dim=1)

    slopes = steepness(particles.gradient)
    ratios = slopes / slopes[picks].median()
    ratio = float(ratios[picks].topk(_STEEP_DRAWS).values[-1])
    limit = _STEEPEST if particles.z.shape[1] > 3 else _STEEPEST + 2
    if not ratio > limit:
        return None
    # Each counts once, or the copies of one heavy particle would decide what kind of neck it is.
    steep = picks[ratios[picks] > limit].unique()
    rows = steep[ratios[steep].argsort(descending=True)[:_STEEP_DRAWS]]
    heights = particles.terms[:, -1]
    parts = particles.term_gradients[rows]
    steeper = (steepness(parts[:, -1]) / steepness(parts[:, :-1].sum(1))).median() > _STEEPEST
    higher = heights[rows].max() > heights[picks].median() + 1
    return Funnel(particles[rows], ratio, bool(steeper and higher))


def unreached_funnel(
    path: Path, population: Population, tuning: Tuning, generator: Generator
) -> list[str]:
    """For annealing from the prior, whose draws cover a funnel of its own. It evaluates nothing."""
    particles = population.particles
    if particles.term_gradients is None or not isinstance(path, GeometricPath | PoweredPath):
        return []
    funnel = find_funnel(particles, systematic(population.weights, DRAWS, generator), tuning)
    return funnel.warnings() if funnel and funnel.made_by_likelihood else []
