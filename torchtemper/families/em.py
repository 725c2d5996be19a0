"""Weighted expectation-maximisation for a mixture of normal or Student-t components."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchtemper.families.mixture import Mixture
from torchtemper.stats.spread import shrunk_correlation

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

    @property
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
    whitened = mixture._whiten(cloud.points)
    squares = whitened.square().sum(1).clamp(max=1e300)
    joint = mixture._log_joint(squares, mixture.df)
    log_prob = joint.logsumexp(0)
    pulls = shares = (joint - log_prob).clamp(min=math.log(_TINY)).exp()
    if mixture.df < math.inf:
        pulls = shares * ((mixture.df + mixture.dim) / (mixture.df + squares))
    return Assignment(shares, pulls, whitened, float(cloud.weights @ log_prob))


def update(mixture: Mixture, cloud: Cloud, seen: Assignment, rescale: bool = True) -> Mixture:
    """The M step, taken in each component's own coordinates so that what it knew is kept.

    A starved component stays where it is, unless it is the only one.
    """
    weights = _rows_to_one(seen.pulls * cloud.weights)
    loc, scale = weights @ cloud.points, mixture.scale
    if rescale:
        scale = _new_scale(mixture, seen.whitened, weights)
        scale = _resolvable(scale, loc, torch.finfo(cloud.dtype))
    sound = (loc.sum(1) + scale.flatten(1).sum(1)).to(cloud.dtype).isfinite()
    if len(mixture) > 1:
        sound &= ~starved(mixture, cloud, seen)
    return Mixture(
        torch.where(sound[:, None], loc, mixture.loc),
        torch.where(sound.reshape(-1, *[1] * (scale.ndim - 1)), scale, mixture.scale),
        (seen.shares @ cloud.weights).clamp(min=_LEAST_WEIGHT).log(),
        mixture.df,
    )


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


def _new_scale(mixture: Mixture, whitened: Tensor, weights: Tensor) -> Tensor:
    """Few effective points change a scale little, and fewer than d change no correlation."""
    standard, variance = standardized(whitened, weights)
    trust = (1 - weights.square().sum(1, keepdim=True)).clamp(min=_TINY)
    stretch = torch.where(variance > 1e-24, (variance / trust) ** (trust / 2), 1.0)
    if not mixture.dense:
        return mixture.scale * stretch
    scale = mixture.scale * stretch[:, None]
    root, failed = torch.linalg.cholesky_ex(torch.vmap(shrunk_correlation)(standard.mT, weights))
    known = (failed == 0) & ((1 - trust[:, 0]) * (mixture.dim + 2) < 1)
    return torch.where(known[:, None, None], scale @ root, scale)


def _resolvable(scale: Tensor, loc: Tensor, precision: torch.finfo) -> Tensor:
    """The scale, widened to a few rounding steps where it is finer."""
    least = 4 * precision.eps * loc.abs() + precision.tiny**0.5
    if scale.ndim == 2:
        return torch.maximum(scale, least)
    least = least + 4 * precision.eps * scale.abs().amax(2)
    return scale + (least - scale.diagonal(dim1=1, dim2=2)).clamp(min=0).diag_embed()


def _rows_to_one(values: Tensor) -> Tensor:
    values = values + _TINY
    return values / values.sum(1, keepdim=True)
