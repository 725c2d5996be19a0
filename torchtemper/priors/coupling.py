"""Coordinates that straighten a funnel which the prior does not declare.

A few coordinates h set the scale of all the others, x. With features F(h), the new coordinates are
h itself and

    v = (W x - b) exp(-F C) - F A,

which is one affine coupling layer (Dinh and others 2017, https://arxiv.org/abs/1605.08803). It is
exact for Neal's funnel. W finds the directions that narrow, such as a group's distance from the
mean of all groups. Any W, b, C and A leave the posterior and Z as they are.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchtemper.priors.space import Located, Space
from torchtemper.serialization.records import record

_REACH = 8.0  # standard deviations of h beyond which the scales stay as they are, and finite


@record("coupling")
@dataclass(frozen=True, eq=False)
class Coupling:
    """The map above, on coordinates that are first standardised by `loc` and `scale`.

    Attributes:
        columns: Those of h. In them W is the identity, and b, C and A are zero.
        mixing: W, or None for the identity.
        apex, log_scales, shifts: b, C and A.
    """

    columns: Tensor
    loc: Tensor
    scale: Tensor
    mixing: Tensor | None
    apex: Tensor
    log_scales: Tensor
    shifts: Tensor

    def inverse(self, z: Tensor) -> Tensor:
        """v of `[n, dim]` coordinates z."""
        x = (z - self.loc) / self.scale
        basis = _features(x.index_select(1, self.columns))
        u = (x if self.mixing is None else x @ self.mixing.T) - self.apex
        return u * (-basis @ self.log_scales).exp() - basis @ self.shifts

    def with_gradient(self, z: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
        """v, and the gradient there of its log density, from those of z."""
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


class CoupledSpace(Space):
    """The space `inner` in the coordinates of `coupling`."""

    def __init__(self, inner: Space, coupling: Coupling) -> None:
        vars(self).update(vars(inner))
        self.inner = inner
        self.coupling = coupling = inner.adopt(coupling)
        self._unmixing, self._log_det = None, coupling.scale.log().sum()
        if coupling.mixing is not None:
            self._unmixing = torch.linalg.inv(coupling.mixing).T
            self._log_det = self._log_det + torch.linalg.slogdet(self._unmixing).logabsdet
        examples = self.from_inner(inner.examples)
        self.examples = examples[examples.isfinite().all(1)]

    @property
    def written(self) -> Space:
        return self.inner.written

    def draw(self, n: int) -> Tensor:
        return self.from_inner(self.inner.draw(n))

    def locate(self, z: Tensor, within_prior: bool = True) -> Located:
        z, log_det = self.to_inner(z)
        points, log_prior, log_jacobian = self.inner.locate(z, within_prior)
        log_det = log_det.nan_to_num(0.0)  # where z is NaN, the density is zero already
        return Located(points, log_prior + log_det, log_jacobian + log_det)

    def coordinates(self, points: object) -> Tensor:
        return self.from_inner(self.inner.coordinates(points))

    def to_written(self, z: Tensor) -> Tensor:
        return self.inner.to_written(self.to_inner(z)[0])

    def from_written(self, z: Tensor) -> Tensor:
        return self.from_inner(self.inner.from_written(z))

    def from_inner(self, z: Tensor) -> Tensor:
        return self.coupling.inverse(z)

    def to_inner(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """The coordinates in `inner`, and the log determinant of that map."""
        coupling = self.coupling
        basis = _features(v.index_select(1, coupling.columns))
        log_scales = basis @ coupling.log_scales
        x = (v + basis @ coupling.shifts) * log_scales.exp() + coupling.apex
        x = x if self._unmixing is None else x @ self._unmixing
        return coupling.loc + coupling.scale * x, log_scales.sum(1) + self._log_det
