"""The log probability on each side of a point, for scalar distributions, accurate far out.

PyTorch's `cdf` rounds to 0 or 1 a few scales out, and Student's t and the beta have none. All that
is here is differentiable in every parameter and runs under `vmap`. It expects float64.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D
from torch.nn.functional import logsigmoid

Tails = tuple[Tensor, Tensor]
"""log P(X ≤ x) and log P(X > x)."""

_ERFC_REACH = 25.0  # standard deviations; beyond, four terms of the series are right to 1e-9
_NODES = (-3.6, 12.0, 157)  # of the double-exponential rule: right to 1e-6 for shapes from 0.001
_BISECTIONS = 44  # they find the log of a distance to 1e-11
_LOG_REACH = 80.0  # distances from exp(-80) to exp(80) are all that float32 holds
_TINY = 1e-300


def edges(dist: Any) -> tuple[Any, Any]:
    """The lower and upper bound of the support, each None if there is none."""
    if isinstance(dist, D.MixtureSameFamily):
        low, high = edges(dist.component_distribution)
        return (
            low.amin(-1) if isinstance(low, Tensor) else low,
            high.amax(-1) if isinstance(high, Tensor) else high,
        )
    return getattr(dist.support, "lower_bound", None), getattr(dist.support, "upper_bound", None)


def has_tails(dist: Any) -> bool:
    """Whether `log_tails` can serve."""
    if _formula(dist) is _transformed:
        return has_tails(dist.base_dist)
    if _formula(dist) is _mixture:
        return has_tails(dist.component_distribution)
    return _formula(dist) is not _by_cdf or type(dist).cdf is not D.Distribution.cdf


def log_tails(dist: Any, x: Tensor) -> Tails:
    """The two tails at any `x`, in the support or not."""
    low, high = edges(dist)
    under, over = x == -math.inf, x == math.inf
    if low is not None:
        under = x < low if dist.support.is_discrete else x <= low
    if high is not None:
        over = x >= high
    inner = between(torch.zeros_like(x), low, high)  # keeps the unused branch's gradient finite
    x = torch.where(under | over, inner, x)
    below, above = _formula(dist)(dist, x.floor() if dist.support.is_discrete else x)
    return (
        torch.where(under, -math.inf, torch.where(over, 0.0, below)),
        torch.where(under, 0.0, torch.where(over, -math.inf, above)),
    )


def log_between(start: Tails, end: Tails) -> Tensor:
    """The log probability between two points, from whichever tail loses fewer digits."""
    upper = start[1] < end[0]
    large, small = torch.where(upper, start[1], end[0]), torch.where(upper, end[1], start[0])
    return large + (-(small - large).expm1()).log()


def between(z: Tensor, low: Any, high: Any) -> Tensor:
    """An increasing map of the line onto the range between two bounds, which may be None."""
    if low is None:
        return z.sinh() if high is None else high - (-z).exp()
    return low + (z.exp() if high is None else (high - low) * z.sigmoid())


@torch.no_grad()
def solve_tails(dist: Any, wanted: Tails, low: Any, high: Any) -> Tensor:
    """The points between `low` and `high` that have the `wanted` tails, by bisection."""
    upper, z = wanted[1] < wanted[0], torch.zeros_like(wanted[0])
    for halvings in range(1, _BISECTIONS + 1):
        below, above = log_tails(dist, between(z, low, high))
        short = torch.where(upper, above > wanted[1], below < wanted[0])
        z = z + (2 * short.to(z) - 1) * (_LOG_REACH / 2**halvings)
    return between(z, low, high)


def _formula(dist: Any) -> Callable[[Any, Tensor], Tails]:
    """A family is told by its `log_prob`, since a subclass with its own has another density."""
    return _FORMULAS.get(type(dist).log_prob, _by_cdf)


def _by_cdf(dist: Any, x: Tensor) -> Tails:
    below = dist.cdf(x)
    return below.clamp(min=_TINY).log(), (1 - below).clamp(min=_TINY).log()


def _from_smaller(log_small: Tensor, is_upper: Tensor) -> Tails:
    log_large = (-log_small.exp()).log1p()
    return torch.where(is_upper, log_large, log_small), torch.where(is_upper, log_small, log_large)


def _from_hazard(hazard: Tensor) -> Tails:
    return (-(-hazard).expm1()).clamp(min=_TINY).log(), -hazard


def _symmetric(log_upper: Callable[[Tensor], Tensor]) -> Callable[[Any, Tensor], Tails]:
    def tails(dist: Any, x: Tensor) -> Tails:
        z = (x - dist.loc) / dist.scale
        return _from_smaller(log_upper(torch.where(z > 0, z, -z)), z > 0)

    return tails


def _normal_upper(z: Tensor) -> Tensor:
    """`log_ndtr(-z)`, which `vmap` cannot batch."""
    near = ((z.clamp(max=_ERFC_REACH) / math.sqrt(2)).erfc() / 2).log()
    r = z.clamp(min=_ERFC_REACH) ** -2
    far = (r.log() - 1 / r - math.log(2 * math.pi)) / 2 + (r * (r * (3 - 15 * r) - 1)).log1p()
    return torch.where(z < _ERFC_REACH, near, far)


def _folded(dist: Any, x: Tensor) -> Tails:
    return _by_cdf(dist, x)[0], math.log(2) + log_tails(dist.base_dist, x)[1]


def _transformed(dist: Any, x: Tensor) -> Tails:
    sign = torch.ones_like(x)
    for transform in reversed(dist.transforms):
        x, sign = transform.inv(x), sign * transform.sign
    below, above = log_tails(dist.base_dist, x)
    return torch.where(sign > 0, below, above), torch.where(sign > 0, above, below)


def _mixture(dist: Any, x: Tensor) -> Tails:
    tails, logits = log_tails(dist.component_distribution, x[..., None]), dist.mixture_distribution
    below, above = ((logits.logits + tail).logsumexp(-1) for tail in tails)
    return below, above


def _by_quadrature(
    log_density: Callable[[Tensor], Tensor], u: Tensor, slope: Tensor, curvature: Tensor
) -> Tails:
    """The tails of a log-concave density, by integrating from `u` away from the mode."""
    v = torch.linspace(*_NODES, dtype=u.dtype, device=u.device)
    log_t = v - (-v).exp()
    log_weights = log_t + (-v).exp().log1p() + (v[1] - v[0]).log()
    width = (slope.abs() + curvature.sqrt()).clamp(min=1).reciprocal().detach()
    nodes = u[..., None] + torch.where(slope < 0, width, -width)[..., None] * log_t.exp()
    return _from_smaller((log_density(nodes) + log_weights).logsumexp(-1) + width.log(), slope < 0)


def _log_gamma_tails(a: Tensor, u: Tensor) -> Tails:
    """Of the log of a Gamma(a, 1) variable."""

    def log_density(u: Tensor) -> Tensor:
        return a[..., None] * u - u.clamp(max=700).exp() - a.lgamma()[..., None]

    return _by_quadrature(log_density, u, a - u.exp(), u.exp())


def _logit_beta_tails(a: Tensor, b: Tensor, u: Tensor) -> Tails:
    """Of the logit of a Beta(a, b) variable."""
    log_beta, p = a.lgamma() + b.lgamma() - (a + b).lgamma(), u.sigmoid()

    def log_density(u: Tensor) -> Tensor:
        return (a + b)[..., None] * logsigmoid(u) - b[..., None] * u - log_beta[..., None]

    return _by_quadrature(log_density, u, a - (a + b) * p, (a + b) * p * (1 - p))


def _student(dist: Any, x: Tensor) -> Tails:
    """2 asinh(t / √df) is the logit of a Beta(df / 2, df / 2) variable."""
    u = 2 * ((x - dist.loc) / (dist.scale * dist.df.sqrt())).asinh()
    return _logit_beta_tails(dist.df / 2, dist.df / 2, u)


_FORMULAS: dict[Any, Callable[[Any, Tensor], Tails]] = {
    D.Normal.log_prob: _symmetric(_normal_upper),
    D.Cauchy.log_prob: _symmetric(lambda z: (torch.ones_like(z).atan2(z) / math.pi).log()),
    D.Laplace.log_prob: _symmetric(lambda z: -z - math.log(2)),
    D.StudentT.log_prob: _student,
    D.HalfNormal.log_prob: _folded,
    D.HalfCauchy.log_prob: _folded,
    D.Exponential.log_prob: lambda d, x: _from_hazard(d.rate * x),
    D.Gumbel.log_prob: lambda d, x: _from_hazard(((d.loc - x) / d.scale).exp())[::-1],
    D.Gamma.log_prob: lambda d, x: _log_gamma_tails(d.concentration, (d.rate * x).log()),
    D.Beta.log_prob: lambda d, x: _logit_beta_tails(d.concentration1, d.concentration0, x.logit()),
    D.Poisson.log_prob: lambda d, k: _log_gamma_tails(k + 1, d.rate.log())[::-1],
    D.Binomial.log_prob: lambda d, k: _logit_beta_tails(d.total_count - k, k + 1, -d.logits),
    D.NegativeBinomial.log_prob: lambda d, k: _logit_beta_tails(d.total_count, k + 1, -d.logits),
    D.Geometric.log_prob: lambda d, k: _from_hazard(-(k + 1) * logsigmoid(-d.logits)),
    D.TransformedDistribution.log_prob: _transformed,
    D.MixtureSameFamily.log_prob: _mixture,
}
