"""A model's coordinates in a form on which swapping two components only swaps columns."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchtemper.priors.space import Space
from torchtemper.priors.supports import Interval, Simplex
from torchtemper.serialization.records import record


@record("elements")
@dataclass(frozen=True, eq=False)
class Elements:
    """The written coordinates, then a column for the last weight of each simplex, which has none.

    A simplex's columns are its log weights, less their mean.

    Attributes:
        lasts: `[dim]`, the added column of each coordinate's simplex, or -1.
        centring: `[width, width]`, which gives those means.
        low, span: `[width]`, of the columns that have two bounds. The span is 0 for the others.
        angles: `[width]`, as a `Space` has them.
    """

    lasts: Tensor
    centring: Tensor
    low: Tensor
    span: Tensor
    angles: Tensor | None = None

    @classmethod
    def of(cls, space: Space, shares: bool = False) -> "Elements":
        """With `shares`, a scalar between 0 and 1 counts as the first of two weights."""
        simplexes, (low, span) = list[list[int]](), space.like.new_zeros(2, space.dim)
        for support, shape, own in space.parts():
            if isinstance(support, Simplex):
                simplexes += [list(own[i : i + shape[-1]]) for i in range(0, len(own), shape[-1])]
            elif isinstance(support, Interval):
                if shares and len(own) == 1 and support.low == 0 and support.high == 1:
                    simplexes.append(list(own))
                else:
                    low[own.start : own.stop] = support.low.expand(shape).flatten()
                    span[own.start : own.stop] = 2 * support.half.expand(shape).flatten()
        lasts, width = [-1] * space.dim, space.dim + len(simplexes)
        for last, columns in enumerate(simplexes, space.dim):
            lasts[columns[0] : columns[-1] + 1] = [last] * len(columns)
        rows = torch.tensor([*lasts, *range(space.dim, width)], device=low.device)
        together = ((rows == rows[:, None]) & (rows >= 0)).to(low)
        centring = together / together.sum(0).clamp(min=1)
        added = (0, len(simplexes))
        angles = None if space.angles is None else pad(space.angles, added)
        return cls(rows[: space.dim], centring, pad(low, added), pad(span, added), angles)

    @property
    def added(self) -> int:
        return len(self.low) - len(self.lasts)

    def expand(self, z: Tensor, by_value: bool = False) -> Tensor:
        """`[n, width]`. `by_value`, columns with unlike bounds can be compared and swapped too."""
        if self.added:
            z = pad(z, (0, self.added))
            z = z - z @ self.centring
        return torch.where(self.span > 0, self.low + self.span * z.sigmoid(), z) if by_value else z

    def contract(self, x: Tensor, by_value: bool = False) -> Tensor:
        """The inverse of `expand`, which is NaN for a value out of bounds."""
        if by_value:
            x = torch.where(self.span > 0, ((x - self.low) / self.span).logit(), x)
        if not self.added:
            return x
        return x[:, : -self.added] - torch.where(self.lasts < 0, 0, x[:, self.lasts])
