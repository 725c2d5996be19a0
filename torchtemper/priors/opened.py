"""Coordinates in which each circle is cut open, and stretched over the whole line.

A fitted density lives on that line. Cut where the posterior has least mass, a mode stays whole.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchtemper.priors.mapped import MappedSpace
from torchtemper.priors.space import Space
from torchtemper.stats.circular import wrapped


class OpenedSpace(MappedSpace):
    """The space `inner`, with each angle at `centres` + π tanh(z / 2), so that none is left."""

    def __init__(self, inner: Space, centres: Tensor) -> None:
        super().__init__(inner)
        assert inner.angles is not None
        self.centres = inner.adopt(centres)
        self._opened, self.angles = inner.angles, None
        self.examples = self.from_inner(inner.examples)

    def to_inner(self, z: Tensor) -> tuple[Tensor, Tensor]:
        angles = wrapped(self.centres + math.tau * (z.sigmoid() - 0.5), self._opened)
        return torch.where(self._opened, angles, z), self.log_slopes(z).sum(1)

    def from_inner(self, z: Tensor) -> Tensor:
        share = wrapped(z - self.centres, self._opened) / math.tau + 0.5
        return torch.where(self._opened, share.logit(torch.finfo(z.dtype).eps), z)

    def log_slopes(self, z: Tensor) -> Tensor:
        """Of `to_inner`, in each column."""
        return torch.where(self._opened, math.log(math.tau) + logsigmoid(z) + logsigmoid(-z), 0.0)
