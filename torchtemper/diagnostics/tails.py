"""Measure, with Cauchy draws, the mass in tails of a `Density` that a run did not reach.

Any power of a light-tailed reference cuts off a heavy tail, and the run's own weights need not
show it: its last steps can be short and even. So the check looks only at where the draws ended.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchtemper.families.mixture import Mixture
from torchtemper.paths.base import Path
from torchtemper.paths.tempered import GeometricPath
from torchtemper.result import Result
from torchtemper.stats.circular import wrapped
from torchtemper.stats.samples import WeightedSamples
from torchtemper.stats.spread import shrunk_correlation, standardize, weighted_quantile
from torchtemper.stats.weights import log_mean_exp, log_mean_se
from torchtemper.targets.base import Target
from torchtemper.utils.portable import cholesky
from torchtemper.utils.precision import to_float64, to_like

_DRAWS = 1024
_WIDENING, _RAYS = 3, 24
_MOST_DENSE = 64  # dimensions, beyond which the draws tell little of the correlations
_EDGES = (0.0, 0.01, 0.1)  # shares of the run's weight: a tail may be cut off, or only thinned
_LEAST_SHARE = 0.005
_CHANCE_DRAWS = 6  # a right run leaves so many draws' worth beyond its last one once in 400


def unvisited_tails(target: Target, path: Path, result: Result) -> list[str]:
    """A warning if more mass lies beyond some outer share of the draws than `result` gives it.

    The evaluations are counted on the run's `path`.
    """
    if target.includes_prior or target.space.discrete:
        return []
    if result.log_z is None or result.log_z_se is None:
        return []
    z = target.space.coordinates(result.samples).nan_to_num(0.0, 0.0, 0.0)
    weights = to_like(result.weights, z)
    wide = _wide_cauchy(z, weights)
    own = wide.log_prob(z)
    edges = weighted_quantile(own, weights, weights.new_tensor(_EDGES))
    outer = WeightedSamples(to_float64(own[:, None] < edges), result.log_weights, result.groups)
    given, error = outer.expectation()

    outermost = own.masked_fill(weights == 0, math.inf).argsort()[:_RAYS]
    far, log_weights = _weighted_draws(target, path, _with_rays(wide, z[outermost]))
    beyond = (wide.log_prob(far) < edges[:, None]).to(log_weights.device)
    # Capped, so that one huge weight cannot hide in its own noise what the others show.
    log_weights = (log_weights - to_float64(result.log_z)).clamp(
        max=math.log(_LEAST_SHARE * _DRAWS)
    )
    log_weights = log_weights.where(beyond, -math.inf)
    found = log_mean_exp(log_weights).exp()
    # This estimate is noisy, and so is the mass that lies beyond a quantile of the draws.
    ess, noise = to_float64(result.ess), log_mean_se(log_weights).hypot(to_float64(result.log_z_se))
    chance = 2 * found * noise + 3 * error.maximum((given / ess).sqrt()) + _CHANCE_DRAWS / ess
    missing = (found - given).where(found - given > _LEAST_SHARE + chance, 0.0).max()
    if not missing > 0:
        return []
    return [
        f"About {missing / (1 + missing):.1%} of the mass lies where the reference is too thin for "
        "the run to reach it, so log Z is too low and the tails are cut short. Use a "
        "heavier-tailed reference, or sample()."
    ]


def _wide_cauchy(z: Tensor, weights: Tensor) -> Mixture:
    """A Cauchy density of the draws' shape, and three times as wide."""
    standard, scale = standardize(z, weights)
    scale = _WIDENING * scale.clamp(min=torch.finfo(z.dtype).tiny ** 0.5)
    if 1 < z.shape[1] <= _MOST_DENSE:
        root, failed = cholesky(shrunk_correlation(standard, weights))
        scale = scale if failed else scale[:, None] * root
    middle = weighted_quantile(z, weights, weights.new_full((1,), 0.5))
    return Mixture(middle, scale[None], z.new_zeros(1), df=1.0)


def _with_rays(wide: Mixture, ends: Tensor) -> Mixture:
    """`wide`, and as much again in narrow components that point outwards from each of `ends`.

    Where each direction has a tail of its own, the far mass lies along rays, which `wide` misses.
    """
    if not wide.dense:
        return wide
    root, steps = to_float64(wide.scale) / _WIDENING, to_float64(ends - wide.loc)[..., None]
    roots, failed = cholesky(root @ root.mT + steps * steps.mT)
    scales = torch.cat([wide.scale, to_like(roots, ends)])
    if failed.any() or not scales.isfinite().all():
        return wide
    shares = torch.cat([ends.new_ones(1), ends.new_full((len(ends),), 1 / len(ends))])
    return Mixture(torch.cat([wide.loc, ends]), scales, shares.log(), df=1.0)


def _weighted_draws(target: Target, path: Path, proposal: Mixture) -> tuple[Tensor, Tensor]:
    """Draws from `proposal`, and their log weights."""
    # A path of its own: far-flung NaNs are no fault of the run, whose path may also end elsewhere.
    own = GeometricPath().bind(target)
    own.executor.ranks = path.executor.ranks
    draws = own.evaluate(proposal.sample((_DRAWS,)), 1.0)
    path.stats = replace(path.stats, evaluations=path.stats.evaluations + _DRAWS)
    log_weights = draws.log_density - proposal.log_prob(draws.z)
    once = (wrapped(draws.z, target.space.angles) == draws.z).all(1)  # round a circle
    return draws.z, to_float64(log_weights.where(once, -math.inf))
