"""Build an AIMS level's proposal from the last level's states. No likelihood is called."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchtemper.annealing.fixed_scale import why_no_density
from torchtemper.engine.context import RunContext
from torchtemper.kernels import metric
from torchtemper.paths.fitted import FittedPath
from torchtemper.paths.particles import Particles
from torchtemper.paths.population import Population
from torchtemper.samplers.aims.coordinates import (
    ConstrainedCoordinates,
    Coordinates,
    FlatCoordinates,
)
from torchtemper.samplers.aims.patches import patched
from torchtemper.samplers.aims.proposal import (
    Centres,
    DefensiveStep,
    GlobalProposal,
    LocalStep,
    with_reference,
)
from torchtemper.stats.resampling import systematic
from torchtemper.stats.spread import weighted_quantile
from torchtemper.stats.weights import normalize, sum_by_group

_HELD_OUT = 192
_PCN_SCALES = (1.0, 0.75)
_WALK_SCALES = (3.0, 1.7, 1.0, 0.6, 0.35, 0.2)
_WALK_SHARES = (0.2, 0.5, 0.8, 0.9)
_DEFENSIVE_SHARE = 0.05
_REFERENCE_SHARES = (0.3, 0.6, 0.9)
_MOST_BOOST = 30


def fixed_proposal(context: RunContext, population: Population, scale: float) -> GlobalProposal:
    """The paper's proposal: steps N(θ, scale² I) in the user's coordinates."""
    particles, weights = _distinct(population)
    centres = _centres(context, ConstrainedCoordinates(), particles)
    middle = weights @ centres.x
    step = LocalStep(weights, middle, torch.full_like(middle, scale).diag())
    return GlobalProposal(centres, [step], [1.0])


def tuned_proposal(context: RunContext, population: Population) -> GlobalProposal:
    """The proposal that best predicts centres left out of its own density π̂.

    The centres are weighted draws of πⱼ with known density, so they estimate E[πⱼ/π̂]: the number
    of candidates that are worth one independent draw, local rejections included.
    """
    space, (particles, weights) = context.path.target.space, _distinct(population)
    held_out = systematic(weights, _HELD_OUT, context.generator).to(weights.device)
    choices: list[Coordinates] = [FlatCoordinates.fit(space, particles.z, weights)]
    if why_no_density(space) is None and space.locate(particles.z).log_jacobian.any():
        choices.append(ConstrainedCoordinates())
    found = [
        _best(_centres(context, coordinates, particles), weights, held_out)
        for coordinates in choices
    ]
    if isinstance(context.path, FittedPath) and not space.discrete:
        found += _with_reference(context.path, found[0][1], particles, held_out)
    return patched(min(found, key=lambda pair: pair[0])[1], weights, context.generator)


def _with_reference(
    path: FittedPath, proposal: GlobalProposal, particles: Particles, held_out: Tensor
) -> list[tuple[float, GlobalProposal]]:
    """The reference was fitted to far more draws than a level has, and may be the better guide."""
    centres, seen = proposal.centres, particles[held_out.to(particles.z.device)]
    log_density = centres.log_density[held_out]
    own = proposal.log_prob(centres.x[held_out], log_density, held_out)
    return [
        (
            float((log_density - with_reference(own, share, path, seen)).logsumexp(0)),
            replace(proposal, reference_share=share),
        )
        for share in _REFERENCE_SHARES
    ]


def _best(centres: Centres, weights: Tensor, held_out: Tensor) -> tuple[float, GlobalProposal]:
    """The best blend of a pCN step, which suits one mode, and a walk, which suits several."""
    held_out, counts = held_out.unique_consecutive(return_counts=True)
    x, log_density = centres.x[held_out], centres.log_density[held_out]
    middle = weights @ centres.x
    defensive = DefensiveStep(
        weights, middle, _shape(torch.ones_like(middle).diag(), centres.x, weights)
    )
    near = _neighbourhood(centres, defensive, x)
    pcn = [
        LocalStep(weights, middle, c * defensive.factor, math.sqrt(1 - c**2)) for c in _PCN_SCALES
    ]
    origins = _boosted_weights(centres, defensive)
    walks = [LocalStep(origins, middle, c * near) for c in _WALK_SCALES]
    steps = [*pcn, *walks, defensive]
    log_probs = torch.stack([step.log_prob(centres, x, log_density, held_out) for step in steps])
    blends = [
        {i: 1 - share - _DEFENSIVE_SHARE, j: share, len(steps) - 1: _DEFENSIVE_SHARE}
        for i in range(len(pcn))
        for j in range(len(pcn), len(steps) - 1)
        for share in _WALK_SHARES
    ]
    shares = x.new_tensor([[blend.get(i, 0.0) for i in range(len(steps))] for blend in blends])
    log_ratios = log_density - (shares.log()[:, :, None] + log_probs).logsumexp(1)
    losses = (log_ratios + counts.to(x).log()).logsumexp(1).nan_to_num(math.inf)
    chosen = sorted(blends[int(losses.argmin())].items(), key=lambda item: -item[1])
    proposal = GlobalProposal(centres, [steps[i] for i, _ in chosen], [s for _, s in chosen])
    return float(losses.min()), proposal


def _distinct(population: Population) -> tuple[Particles, Tensor]:
    """The states of positive weight, with a chain's repeats merged, and their weights."""
    z = population.particles.z
    fresh = torch.cat([z.new_ones(1, dtype=torch.bool), (z[1:] != z[:-1]).any(1)])
    firsts = fresh.nonzero()[:, 0]
    weights = sum_by_group(normalize(population.log_weights), fresh.cumsum(0) - 1)[: len(firsts)]
    return population.particles[firsts[weights > 0]], weights[weights > 0]


def _centres(context: RunContext, coordinates: Coordinates, particles: Particles) -> Centres:
    x = coordinates.from_flat(context.path.target.space, particles.z, context.generator)
    return Centres(coordinates, x, coordinates.log_density(context.path, particles, x))


def _boosted_weights(centres: Centres, defensive: DefensiveStep) -> Tensor:
    """Weights raised where a single hump falls short of πⱼ, so that a small mode is not lost."""
    excess = centres.log_density - defensive.log_prob(centres, centres.x, centres.log_density)
    usual = weighted_quantile(excess, defensive.weights, excess.new_tensor([0.8]))
    return normalize(defensive.weights.log() + (excess - usual).clamp(0, math.log(_MOST_BOOST)))


def _neighbourhood(centres: Centres, whole: LocalStep, x: Tensor) -> Tensor:
    """The Cholesky factor of the covariance of steps from `x` to some of its √N nearest centres."""
    count = math.isqrt(len(centres.x))
    if count < 2:
        return whole.factor
    distances = torch.cdist(whole.whiten(x), whole.whiten(centres.x))
    nearest = distances.topk(count, largest=False).indices[:, 1 :: math.ceil(count / 6)]
    steps = (centres.x[nearest] - x[:, None]).flatten(0, 1)
    return _shape(whole.factor, steps, steps.new_full((len(steps),), 1 / len(steps)))


def _shape(guess: Tensor, x: Tensor, weights: Tensor) -> Tensor:
    """The covariance's Cholesky factor. A second fit restores what the first shrank too far."""
    tuning = metric.fit({"factor": guess}, x, None, weights)[0]
    return metric.fit(tuning, x, None, weights)[0]["factor"]
