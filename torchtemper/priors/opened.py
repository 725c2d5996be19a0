"""Coordinates in which each circle is cut open, and stretched over the whole line.

A fitted density lives on that line. Cut where the posterior has least mass, a mode stays whole.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchtemper.priors.space import Located, Space
from torchtemper.stats.circular import wrapped


class OpenedSpace(Space):
    """The space `inner`, with each angle at `centres` + π tanh(z / 2), so that none is left."""

    def __init__(self, inner: Space, centres: Tensor) -> None:
        vars(self).update(vars(inner))
        assert inner.angles is not None
        self.inner, self.centres = inner, inner.adopt(centres)
        self._opened, self.angles = inner.angles, None
        self.examples = self.from_inner(inner.examples)

    @property
    def written(self) -> Space:
        return self.inner.written

    def draw(self, n: int) -> Tensor:
        return self.from_inner(self.inner.draw(n))

    def locate(self, z: Tensor, within_prior: bool = True) -> Located:
        points, log_prior, log_jacobian = self.inner.locate(self.to_inner(z), within_prior)
        log_det = self.log_slopes(z).sum(1).nan_to_num(0.0)  # at NaN, the density is zero already
        return Located(points, log_prior + log_det, log_jacobian + log_det)

    def coordinates(self, points: object) -> Tensor:
        return self.from_inner(self.inner.coordinates(points))

    def to_written(self, z: Tensor) -> Tensor:
        return self.inner.to_written(self.to_inner(z))

    def from_written(self, z: Tensor) -> Tensor:
        return self.from_inner(self.inner.from_written(z))

    def to_inner(self, z: Tensor) -> Tensor:
        angles = wrapped(self.centres + math.tau * (z.sigmoid() - 0.5), self._opened)
        return torch.where(self._opened, angles, z)

    def from_inner(self, z: Tensor) -> Tensor:
        share = wrapped(z - self.centres, self._opened) / math.tau + 0.5
        return torch.where(self._opened, share.logit(torch.finfo(z.dtype).eps), z)

    def log_slopes(self, z: Tensor) -> Tensor:
        """Of `to_inner`, in each column."""
        return torch.where(self._opened, math.log(math.tau) + logsigmoid(z) + logsigmoid(-z), 0.0)
