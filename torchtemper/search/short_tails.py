"""Check that a run's draws reach the ends of a curved ridge or a funnel, without any kernel.

A kernel that suits the bulk stalls where a ridge narrows or turns, and neither the weights nor more
moves show that. But the gradients at the draws tell how the ridge goes on. So a map is fitted to
them, and importance sampling through it measures the mass that lies beyond the furthest draws.
Where there is a ridge and the map is too poor for that, the run cannot be vouched for.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchtemper.engine.context import RunContext
from torchtemper.priors.coupling import CoupledSpace
from torchtemper.search.fit_map import fit_map
from torchtemper.search.modes import Mode
from torchtemper.search.ridges import CURVED, THIN, Misfit, explained_by
from torchtemper.search.score_matching import fit_to_gradients
from torchtemper.stats.resampling import systematic
from torchtemper.stats.samples import WeightedSamples
from torchtemper.stats.spread import weighted_quantile
from torchtemper.stats.weights import effective_size, log_mean_exp
from torchtemper.utils.precision import to_float64, to_like
from torchtemper.utils.randomness import normal

_DRAWS, _DRAWS_A_DIMENSION = 2048, 8  # of the run, at which gradients are taken
_FIRST_DRAWS = 64  # of those, which show whether the rest are needed
_PROPOSED, _LEAST_ESS = 4096, 50  # draws through the map; with fewer effective ones, it is too poor
_AXES = 4  # the furthest from normal, each with two ends
_CHANCE = 10  # effective draws' worth of mass, which lies beyond a right run's once in 20,000 ends
_LEAST_MASS = 0.01
_ERRORS = 3.0


def can_difference(dim: int, allowance: int) -> bool:
    """Whether so many evaluations pay for the check's gradients by central differences."""
    return (2 * dim + 1) * _DRAWS <= allowance


def short_tails(
    context: RunContext, draws: WeightedSamples, log_z: Tensor | None, modes: Sequence[Mode]
) -> list[str]:
    """A warning if the `draws`, in flat coordinates, stop shorter than their own errors allow.

    The context's path starts at the prior, and has gradients. Only a few of those are spent on a
    posterior that is nearly normal, or that is so around each of `modes`.
    """
    path, generator, z = context.path, context.generator, draws.samples
    assert isinstance(z, Tensor)
    space, weights = path.target.space, to_like(draws.weights, z)
    least = _DRAWS_A_DIMENSION * z.shape[1]
    if least > min(len(z), _DRAWS):
        return []
    for count, limit in [(max(_FIRST_DRAWS, least // 2), CURVED), (_DRAWS, THIN)]:
        seen = path.evaluate(z[systematic(weights, min(count, len(z)), generator)], 1.0, True)
        assert seen.gradient is not None
        x, gradient = to_float64(seen.z), to_float64(seen.gradient)
        if not gradient.isfinite().all() or (len(modes) > 1 and explained_by(modes, x, gradient)):
            return []
        if not (misfit := Misfit(x, gradient)).variances[0] > limit:
            return []
    if (proposed := _through_a_map(context, x, gradient)) is None:
        return [
            "The posterior has a thin curved ridge that could not be straightened, so the draws "
            "may stop short of its ends. Log Z may then be far too low. Reparametrise the model."
        ] * misfit.has_ridge()

    drawn, log_weights = proposed
    axes = to_like(misfit.axes[:, :_AXES], z)
    axes, own = torch.cat([axes, -axes], 1), log_mean_exp(log_weights)
    total = own if log_z is None else own.maximum(log_z.to(own))  # the map may cover only a part
    mean, error = draws.expectation(lambda z: z @ axes)
    ess = max(2.0, float((weights @ (z @ axes - mean).square() / error.square()).min()))
    ends = weighted_quantile(z @ axes, weights, z.new_tensor([1 - 1 / ess]))
    beyond = to_float64(drawn @ axes > ends) * (log_weights - total).exp()[:, None]
    masses = beyond.mean(0)
    sure, end = (masses - _ERRORS * beyond.std(0) / math.sqrt(_PROPOSED)).max(0)
    if not sure > max(_LEAST_MASS, _CHANCE / ess):
        return []
    name = space.label(int((axes[:, end] * seen.z.std(0)).abs().argmax()))
    return [
        f"The draws stop short of the end of a ridge or a funnel: about {masses[end]:.0%} of the "
        f"mass lies beyond them, most clearly in {name}. Log Z is too low, and the spread too "
        "narrow. Reparametrise the model, or let sample or fit_path learn to."
    ]


def _through_a_map(
    context: RunContext, x: Tensor, gradient: Tensor
) -> tuple[Tensor, Tensor] | None:
    """Weighted draws of the normal that fits in a learned map's coordinates, if they are even."""
    space = context.path.target.space
    if not (layers := fit_map(x, gradient)):
        return None
    for layer in layers:
        x, gradient = layer.with_gradient(x, gradient)
    loc, scale = fit_to_gradients(x, gradient)
    centre = loc + scale.push(scale.pull(gradient.mean(0, keepdim=True)))
    noise = to_float64(normal(space.like.new_empty(_PROPOSED, space.dim), context.generator))
    z, log_det = CoupledSpace(space, layers).to_inner(
        to_like(centre + scale.push(noise), space.like)
    )
    log_proposal = -(noise.square() + math.log(math.tau)).sum(1) / 2 - scale.log_volume()
    log_weights = to_float64(context.path.evaluate(z, 1.0).log_density + log_det) - log_proposal
    log_weights = log_weights.nan_to_num(-math.inf, -math.inf)
    return (z, log_weights) if effective_size(log_weights) > _LEAST_ESS else None
