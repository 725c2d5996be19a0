"""Weighted expectation-maximisation for a mixture of normal or Student-t components."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchtemper.families.mixture import Mixture, sound_mixture
from torchtemper.stats.scales import Dense, Scale
from torchtemper.stats.spread import shrunk_correlation
from torchtemper.utils.heartbeat import pulse
from torchtemper.utils.portable import cholesky
from torchtemper.utils.trees import select

_TINY = 1e-100  # its cube is still a normal float; subnormal ones are slow
_LEAST_WEIGHT = 1e-30


@dataclass(frozen=True, eq=False)
class Cloud:
    """`[n, d]` points and `[n]` weights that sum to one, both in float64.

    Attributes:
        dtype: The type that the points came in, which bounds how narrow a fit can be.
    """

    points: Tensor
    weights: Tensor
    dtype: torch.dtype

    @cached_property
    def ess(self) -> float:
        return 1 / float(self.weights.square().sum())


class Assignment(NamedTuple):
    """How a mixture shares out a cloud.

    Attributes:
        shares: `[k, n]`, the chance that each component drew each point.
        pulls: `[k, n]`, the same, less for points far out in a Student-t component's tail.
        whitened: `[k, d, n]`, the points in each component's own coordinates.
        fit: The weighted mean log density.
    """

    shares: Tensor
    pulls: Tensor
    whitened: Tensor
    fit: float


def assign(mixture: Mixture, cloud: Cloud) -> Assignment:
    """The E step."""
    pulse()
    whitened = mixture._whiten(cloud.points)
    squares = whitened.square().sum(1).clamp(max=1e300)
    joint = mixture._log_joint(squares, mixture.df)
    if len(mixture) == 1:
        log_prob, shares = joint[0], torch.ones_like(joint)
    else:
        log_prob = joint.logsumexp(0)
        shares = (joint - log_prob).clamp(min=math.log(_TINY)).exp()
    pulls = shares
    if mixture.df < math.inf:
        pulls = shares * ((mixture.df + mixture.dim) / (mixture.df + squares))
    return Assignment(shares, pulls, whitened, float(cloud.weights @ log_prob))


def update(mixture: Mixture, cloud: Cloud, seen: Assignment, rescale: bool = True) -> Mixture:
    """The M step, taken in each component's own coordinates so that what it knew is kept.

    A starved component stays where it is, unless it is the only one.
    """
    weights = _rows_to_one(seen.pulls * cloud.weights)
    loc, form = weights @ cloud.points, mixture._form
    if rescale:
        form = _resolvable(_rescaled(form, seen.whitened, weights), loc, torch.finfo(cloud.dtype))
    sound = torch.cat([loc, *(part.flatten(1) for part in form.tensors)], 1)
    sound = sound.sum(1).to(cloud.dtype).isfinite()
    if len(mixture) > 1:
        sound &= ~starved(mixture, cloud, seen)
    loc, form = select(sound, loc, mixture.loc), form.map(partial(select, sound), mixture._form)
    log_weights = (seen.shares @ cloud.weights).clamp(min=_LEAST_WEIGHT).log()
    return sound_mixture(loc, form, log_weights, mixture.df)


def improve(
    mixture: Mixture, cloud: Cloud, steps: int, rescale: bool = True
) -> tuple[Mixture, Assignment]:
    """Up to `steps` rounds of EM, ending once a round gains less than chance would give."""
    seen, enough = assign(mixture, cloud), 0.5 * mixture.dim * len(mixture) ** 0.5 / cloud.ess
    for _ in range(steps):
        mixture, before = update(mixture, cloud, seen, rescale), seen.fit
        seen = assign(mixture, cloud)
        if seen.fit - before < enough:
            break
    return mixture, seen


def starved(mixture: Mixture, cloud: Cloud, seen: Assignment) -> Tensor:
    """`[k]`: the components with too few effective points of their own to be fitted."""
    ess = _rows_to_one(seen.shares * cloud.weights).square().sum(1).reciprocal()
    return torch.minimum(ess, seen.shares.sum(1)) < 4 + (mixture.dim if mixture.dense else 0)


def standardized(whitened: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """`[k, d, n]` values at mean 0 and variance 1 under `[k, n]` weights, and their variances."""
    centred = whitened - whitened @ weights[..., None]
    variance = centred.square() @ weights[..., None]
    return centred * variance.clamp(min=_TINY).rsqrt(), variance[..., 0]


def _rescaled(form: Scale, whitened: Tensor, weights: Tensor) -> Scale:
    """Few effective points change a scale little, and fewer than d change no correlation."""
    standard, variance = standardized(form.spokes(whitened.mT).mT, weights)
    trust = (1 - weights.square().sum(1, keepdim=True)).clamp(min=_TINY)
    form = form.stretched(torch.where(variance > 1e-24, (variance / trust) ** (trust / 2), 1.0))
    if not isinstance(form, Dense):
        return form
    if len(weights) == 1:
        correlation = shrunk_correlation(standard[0].mT, weights[0])[None]
    else:
        correlation = torch.vmap(shrunk_correlation)(standard.mT, weights)
    root, failed = cholesky(correlation)
    known = ~failed & (trust[:, 0] > 1 - 1 / (form.rank + 2))
    return Dense(select(known, form.scale @ root, form.scale))


def _resolvable(form: Scale, loc: Tensor, precision: torch.finfo) -> Scale:
    """The scale, widened to a few rounding steps where it is finer."""
    least, scale = 4 * precision.eps * loc.abs() + precision.tiny**0.5, form.scale
    if not isinstance(form, Dense):
        return replace(form, scale=torch.maximum(scale, least))
    least = least + 4 * precision.eps * scale.abs().amax(2)
    return Dense(scale + (least - scale.diagonal(dim1=1, dim2=2)).clamp(min=0).diag_embed())


def _rows_to_one(values: Tensor) -> Tensor:
    values = values + _TINY
    return values / values.sum(1, keepdim=True)
