"""A learned map, in whose coordinates the posterior is nearer to normal: layers of two kinds.

In each, a few linear functions h of the point stay as they are, and decide how the rest is moved.
So each is a coupling layer (Dinh and others 2017, https://arxiv.org/abs/1605.08803), whose inverse
and determinant are known. Any values in them leave the posterior and Z as they are.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchtemper.priors.mapped import MappedSpace
from torchtemper.priors.space import Space
from torchtemper.serialization.records import record

_REACH = 8.0  # standard deviations of h beyond which a layer stays as it is, and finite
_QUADRATIC_REACH = 1e3  # such a shear may be exact, and then holds far beyond the draws


@record("shear")
@dataclass(frozen=True, eq=False)
class Shear:
    """Straightens a ridge: v = z - F(h) S, where h = (z - `loc`) `directions`.

    F is `shear_features`. The rows of S, the `shifts`, leave h as it is, so volume is kept.
    """

    straightens = "a curved ridge"

    loc: Tensor
    directions: Tensor
    knots: Tensor
    shifts: Tensor

    def __call__(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """z of `[n, dim]` coordinates v, and the log determinant of that map."""
        return v + self._shift(v), torch.zeros_like(v[:, 0])

    def inverse(self, z: Tensor) -> Tensor:
        return z - self._shift(z)

    def with_gradient(self, z: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """v, and the gradient there of its log density, from those of z."""
        shift, slopes = torch.autograd.functional.vjp(self._shift, z, gradient)
        return z - shift, gradient + slopes

    def _shift(self, z: Tensor) -> Tensor:
        return shear_features((z - self.loc) @ self.directions, self.knots) @ self.shifts


def shear_features(h: Tensor, knots: Tensor) -> Tensor:
    """All products of two of `[n, r]` h, and a cubic spline in each that is quadratic outside."""
    reach = _REACH if len(knots) else _QUADRATIC_REACH
    h = h.clamp(-reach, reach)[:, :, None]
    products = (h * h.mT).flatten(1)
    if not len(knots):
        return products
    cubes = (h - knots).relu().pow(3)
    return torch.cat([products, (cubes[..., :-1] - cubes[..., 1:]).flatten(1)], 1)


@record("coupling")
@dataclass(frozen=True, eq=False)
class Coupling:
    """Straightens a funnel: v = (W x - b) exp(-F(h) C) - F(h) A, which is exact for Neal's.

    x is z, standardised by `loc` and `scale`. W finds the directions that narrow, such as a group's
    distance from the mean of all groups, and h is some columns of W x.

    Attributes:
        columns: Those of h. In them b, C and A are zero.
        mixing: W, or None for the identity.
        apex, log_scales, shifts: b, C and A.
    """

    straightens = "a funnel"

    columns: Tensor
    loc: Tensor
    scale: Tensor
    mixing: Tensor | None
    apex: Tensor
    log_scales: Tensor
    shifts: Tensor

    def __call__(self, v: Tensor) -> tuple[Tensor, Tensor]:
        (unmixing, log_det), basis = self.linear_part, _features(v.index_select(1, self.columns))
        log_scales = basis @ self.log_scales
        x = (v + basis @ self.shifts) * log_scales.exp() + self.apex
        x = x if unmixing is None else x @ unmixing
        return self.loc + self.scale * x, log_scales.sum(1) + log_det

    @cached_property
    def linear_part(self) -> tuple[Tensor | None, Tensor]:
        """The inverse of Wᵀ, and the log determinant of that with `scale`."""
        if self.mixing is None:
            return None, self.scale.log().sum()
        log_det = self.scale.log().sum() - torch.linalg.slogdet(self.mixing).logabsdet
        return torch.linalg.inv(self.mixing).T, log_det

    def inverse(self, z: Tensor) -> Tensor:
        x = (z - self.loc) / self.scale
        u = (x if self.mixing is None else x @ self.mixing.T) - self.apex
        basis = _features(u.index_select(1, self.columns))
        return u * (-basis @ self.log_scales).exp() - basis @ self.shifts

    def with_gradient(self, z: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        v, gradient = self.inverse(z), gradient * self.scale
        h = v.index_select(1, self.columns)
        basis = _features(h)
        if self.mixing is not None:
            gradient = gradient @ torch.linalg.inv_ex(self.mixing).inverse
        gradient = gradient * (basis @ self.log_scales).exp()
        through_scales = (gradient * (v + basis @ self.shifts) + 1) @ self.log_scales.T
        linear, bent = (through_scales + gradient @ self.shifts.T).chunk(2, 1)
        slopes = (linear + bent * (2 * h).sigmoid()) * (h.abs() < _REACH)
        return v, gradient.index_add(1, self.columns, slopes)


def _features(h: Tensor) -> Tensor:
    """Each of h, and a soft hinge in it, since a scale often levels off on one side."""
    h = h.clamp(-_REACH, _REACH)
    return torch.cat([h, softplus(2 * h) / 2], 1)


Layer = Shear | Coupling


def splines_in(layers: Sequence[Layer]) -> list[Shear]:
    return [each for each in layers if isinstance(each, Shear) and len(each.knots)]


class CoupledSpace(MappedSpace):
    """The space `inner` in the coordinates of `layers`, of which the first acts on its own."""

    def __init__(self, inner: Space, layers: Sequence[Layer]) -> None:
        super().__init__(inner)
        self.layers = inner.adopt(list(layers))
        examples = self.from_inner(inner.examples)
        # This also fills the layers' caches, before a compiler can trace them.
        self.examples = examples[self.to_inner(examples)[0].isfinite().all(1)]

    def from_inner(self, z: Tensor) -> Tensor:
        for layer in self.layers:
            z = layer.inverse(z)
        return z

    def to_inner(self, v: Tensor) -> tuple[Tensor, Tensor]:
        total = torch.zeros_like(v[:, 0])
        for layer in reversed(self.layers):
            v, log_det = layer(v)
            total = total + log_det
        return v, total
