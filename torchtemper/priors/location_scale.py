"""A prior's flat coordinates as z = m + S u, where u hardly depends on its parameters.

Sampling z is the centred form of a hierarchy and sampling u the non-centred form. Between them,
let the data on each element be like one normal observation y with precision λ. Then z given its
parents is normal, with precision P = (S Sᵀ)⁻¹ + λ and mean a = m + P⁻¹ λ (y - m), and

    v = P^½ (z - a)

is standard normal whatever the parents are. λ = 0 gives u, and a large λ gives z up to a constant
scale and shift. This is the partial non-centring of Papaspiliopoulos, Roberts and Sköld (2007),
https://doi.org/10.1214/088342307000000014. Any λ and y leave the posterior and Z as they are.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from torchtemper.priors.supports import HalfLine, Interval, Support
from torchtemper.priors.truncated import Truncated, flat_location
from torchtemper.priors.unconstrained import Unconstrained
from torchtemper.serialization.records import record


@record("centring")
@dataclass(frozen=True, eq=False)
class Centring:
    """The `precision` λ and the value `loc` y of each element's stand-in observation."""

    precision: Tensor
    loc: Tensor


@dataclass(frozen=True, eq=False)
class LocationScale:
    """Independent elements, with S = diag(`scale`).

    Attributes:
        standard: The exact distribution of u, if it has a simple one. It keeps the density
            accurate where the scale is so small that z rounds to m.
    """

    loc: Tensor
    scale: Tensor
    standard: D.Distribution | None = None

    def place(self, u: Tensor) -> Tensor:
        """z of u."""
        return self.loc + self.scale * u

    def standardize(self, z: Tensor) -> Tensor:
        """u of z."""
        return (z - self.loc) / self.scale

    def log_volume(self) -> Tensor:
        """log det S."""
        return self.scale.log().sum()

    def forward(self, v: Tensor, centring: Centring) -> tuple[Tensor, Tensor]:
        """u of v, and the log determinant of that map."""
        shrink, shift = self._shrinkage(centring)
        return shrink * (v + shift), shrink.log().sum()

    def inverse(self, u: Tensor, centring: Centring) -> Tensor:
        """v of u."""
        shrink, shift = self._shrinkage(centring)
        return u / shrink - shift

    def data_gradient(self, v: Tensor, gradient: Tensor, centring: Centring) -> list[Tensor]:
        """z, a normal prior's scale, and the gradient in z of the density without that prior.

        `gradient` is that of the whole log density in v.
        """
        shrink, shift = self._shrinkage(centring)
        u = shrink * (v + shift)
        return [self.place(u), self.scale, (gradient / shrink + u) / self.scale]

    def _shrinkage(self, centring: Centring) -> tuple[Tensor, Tensor]:
        root = centring.precision.sqrt()
        ratio = root * self.scale
        shrink = (1 + ratio * ratio).rsqrt()
        return shrink, shrink * ratio * (root * (centring.loc - self.loc))


class Multivariate(LocationScale):
    """Correlated elements, whose `scale` is the lower triangle S."""

    def place(self, u: Tensor) -> Tensor:
        return self.loc + _times(self.scale, u)

    def standardize(self, z: Tensor) -> Tensor:
        return _solve(self.scale, z - self.loc, upper=False)

    def log_volume(self) -> Tensor:
        return _log_det(self.scale)

    def forward(self, v: Tensor, centring: Centring) -> tuple[Tensor, Tensor]:
        root, shift = self._shrinkage(centring)
        return _solve(root.mT, v + shift, upper=True), -_log_det(root)

    def inverse(self, u: Tensor, centring: Centring) -> Tensor:
        root, shift = self._shrinkage(centring)
        return _times(root.mT, u) - shift

    def data_gradient(self, v: Tensor, gradient: Tensor, centring: Centring) -> list[Tensor]:
        root, u = self._shrinkage(centring)[0], self.forward(v, centring)[0]
        own = _solve(self.scale.mT, _times(root, gradient) + u, upper=True)
        return [self.place(u), self.scale.norm(dim=-1), own]

    def _shrinkage(self, centring: Centring) -> tuple[Tensor, Tensor]:
        weighted = self.scale.mT * centring.precision[..., None, :]
        eye = torch.ones_like(self.loc).diag_embed()
        root = torch.linalg.cholesky_ex(eye + weighted @ self.scale).L
        return root, _solve(root, _times(weighted, centring.loc - self.loc), upper=False)


def location_scale(unconstrained: Unconstrained) -> LocationScale | None:
    """Its form, or None if its family has no location or scale in flat coordinates."""
    source = unconstrained.distribution
    if (exact := _exact(source, type(unconstrained.support), unconstrained.like)) is not None:
        return exact
    if isinstance(source, Truncated) and (half := flat_location(source)) is not None:
        return LocationScale(half[0], half[1] * torch.ones_like(half[0]))
    for family, approximate in _APPROXIMATE.items():
        if isinstance(source, family):
            loc, scale = approximate(source)
            return LocationScale(loc, scale * torch.ones_like(loc))
    return None


def _exact(source: Any, support: type[Support], like: Tensor) -> LocationScale | None:
    """A family is told by its `log_prob`, since a subclass with its own has another density."""
    zero, one, log_prob = like.new_zeros(()), like.new_ones(()), type(source).log_prob
    if log_prob is D.TransformedDistribution.log_prob:
        return _transformed(source, support, like)
    if support is not Support:
        return None
    if log_prob is D.MultivariateNormal.log_prob:
        return Multivariate(source.loc, source.scale_tril, D.Normal(zero, one, False))
    if log_prob is D.StudentT.log_prob:
        return LocationScale(source.loc, source.scale, D.StudentT(source.df, zero, one, False))
    for family in (D.Normal, D.Cauchy, D.Laplace):
        if log_prob is family.log_prob:
            return LocationScale(source.loc, source.scale, family(zero, one, False))
    return None


def _transformed(source: Any, support: type[Support], like: Tensor) -> LocationScale | None:
    """Affine maps of a symmetric family, then the very map that the flat coordinates undo."""
    transforms, base = list(source.transforms), source.base_dist
    if support is not Support and (
        not transforms or _UNDONE.get(type(transforms.pop())) is not support
    ):
        return None
    while isinstance(base, D.Independent):
        base = base.base_dist
    form = _exact(base, Support, like)
    for step in transforms:
        if type(form) is not LocationScale or type(step) is not D.AffineTransform:
            return None
        loc, scale = torch.broadcast_tensors(step(form.loc), (form.scale * step.scale).abs())
        form = replace(form, loc=loc, scale=scale)
    return form


_UNDONE: dict[type, type[Support]] = {D.ExpTransform: HalfLine, D.SigmoidTransform: Interval}


def _log_ratio(top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
    """Of two Gamma variables with these concentrations."""
    return top.log() - bottom.log(), (1 / top + 1 / bottom).sqrt()


# The mode in flat coordinates, and the width that the curvature there gives, up to a constant.
_APPROXIMATE: dict[type, Callable[[Any], tuple[Tensor, Tensor | float]]] = {
    D.HalfNormal: lambda d: (d.scale.log(), 0.5**0.5),
    D.HalfCauchy: lambda d: (d.scale.log(), 1.0),
    D.Exponential: lambda d: (-d.rate.log(), 1.0),
    D.Weibull: lambda d: (d.scale.log(), 1 / d.concentration),
    D.Gamma: lambda d: (d.concentration.log() - d.rate.log(), d.concentration.rsqrt()),
    D.InverseGamma: lambda d: (d.rate.log() - d.concentration.log(), d.concentration.rsqrt()),
    D.Gumbel: lambda d: (d.loc, d.scale),
    D.Beta: lambda d: _log_ratio(d.concentration1, d.concentration0),
    D.Dirichlet: lambda d: _log_ratio(d.concentration[..., :-1], d.concentration[..., -1:]),
}


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    return (matrix * vector[..., None, :]).sum(-1)


def _solve(triangle: Tensor, vector: Tensor, upper: bool) -> Tensor:
    return torch.linalg.solve_triangular(triangle, vector[..., None], upper=upper)[..., 0]


def _log_det(triangle: Tensor) -> Tensor:
    return triangle.diagonal(dim1=-2, dim2=-1).log().sum()
