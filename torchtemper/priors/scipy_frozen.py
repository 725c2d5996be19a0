"""SciPy's frozen distributions as PyTorch's. SciPy itself is never imported."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Size, Tensor
from torch import distributions as D

from torchtemper.priors.supports import range_constraint
from torchtemper.utils.precision import host_float64, to_like

_STEP = 1e-6  # of a central difference, as a share of the distance over which the density changes

# Each takes the shape parameters, then `loc` and `scale`.
_ANYWHERE: dict[str, Callable[..., D.Distribution]] = {
    "norm": D.Normal,
    "t": D.StudentT,
    "cauchy": D.Cauchy,
    "laplace": D.Laplace,
    "uniform": lambda loc, scale: D.Uniform(loc, loc + scale),
}
# Each takes the shape parameters, then `scale`, and serves where `loc` is zero.
_FROM_ZERO: dict[str, Callable[..., D.Distribution]] = {
    "halfnorm": D.HalfNormal,
    "halfcauchy": D.HalfCauchy,
    "expon": lambda scale: D.Exponential(1 / scale),
    "gamma": lambda a, scale: D.Gamma(a, 1 / scale),
    "invgamma": D.InverseGamma,
    "lognorm": lambda s, scale: D.LogNormal(scale.log(), s),
}


def is_scipy(source: Any) -> bool:
    """Whether `source` is one of SciPy's distributions, frozen or not."""
    return any(kind.__module__.startswith("scipy.stats") for kind in type(source).__mro__)


def from_scipy(source: Any, dtype: torch.dtype) -> D.Distribution:
    """PyTorch's own form of the family if there is one, and else a wrapper that calls SciPy."""

    def tensor(value: Any) -> Tensor:
        return torch.tensor(np.asarray(value), dtype=dtype, device="cpu")

    kind = type(source).__name__
    if kind == "multivariate_normal_frozen":
        return D.MultivariateNormal(tensor(source.mean), tensor(source.cov))
    if kind == "dirichlet_frozen":
        return D.Dirichlet(tensor(source.alpha))
    if callable(source) or not hasattr(source, "support"):
        raise TypeError(
            f"SciPy's {kind} cannot be a prior. Give it its parameters, as in stats.norm(0, 1), "
            "and for several dimensions use multivariate_normal, dirichlet or torch.distributions."
        )
    if hasattr(source, "dist"):
        names = [*(source.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0, "scale": 1, **dict(zip(names, source.args, strict=False)), **source.kwds}
        *shapes, loc, scale = (tensor(given[name]) for name in names)
        family = source.dist.name
        if family in _ANYWHERE:
            return _ANYWHERE[family](*shapes, loc, scale)
        if family in _FROM_ZERO and not loc.any():
            return _FROM_ZERO[family](*shapes, scale + loc)
        if family == "beta" and not loc.any() and (scale == 1).all():
            return D.Beta(shapes[0] * (scale + loc), shapes[1])
    return ScipyFrozen(source, dtype)


class ScipyFrozen(D.Distribution):
    """Any scalar distribution of SciPy's, on the host, with a gradient by central differences."""

    arg_constraints: dict[str, D.constraints.Constraint] = {}

    def __init__(self, source: Any, dtype: torch.dtype) -> None:
        self.discrete = any("discrete" in kind.__name__.lower() for kind in type(source).__mro__)
        self.quantile = source.ppf if hasattr(source, "ppf") else source.icdf
        self.log_density = source.logpmf if self.discrete else source.logpdf
        self.below = source.cdf
        self.median = self.quantile(0.5)
        self.spread = np.asarray(self.quantile(0.75) - self.quantile(0.25))
        self.edges = [np.broadcast_to(edge, self.spread.shape) for edge in source.support()]
        self.like = torch.empty(0, dtype=dtype, device="cpu")
        if np.isnan(self.spread).any():
            raise ValueError("SciPy finds the parameters of this distribution invalid.")
        super().__init__(Size(self.spread.shape), validate_args=False)

    @property
    def support(self) -> D.constraints.Constraint:
        low, high = (
            None if np.isinf(edge).all() else to_like(host_float64(edge.copy()), self.like)
            for edge in self.edges
        )
        return range_constraint(low, high, self.discrete)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shares = torch.rand(self._extended_shape(sample_shape), dtype=torch.float64, device="cpu")
        return to_like(host_float64(self.quantile(shares.numpy())), self.like)

    def cdf(self, value: Tensor) -> Tensor:
        return to_like(host_float64(self.below(host_float64(value.detach()).numpy())), value)

    def log_prob(self, value: Tensor) -> Tensor:
        x = host_float64(value.detach()).numpy()
        with np.errstate(all="ignore"):
            log_density = to_like(host_float64(self.log_density(x)), value)
            if self.discrete or not value.requires_grad:
                return log_density
            room = np.minimum(x - self.edges[0], self.edges[1] - x)
            step = _STEP * np.minimum(room, self.spread + np.abs(x - self.median))
            slope = (self.log_density(x + step) - self.log_density(x - step)) / (2 * step)
        slope = to_like(host_float64(slope), value).nan_to_num(0.0, 0.0, 0.0)
        return log_density + slope * (value - value.detach())
