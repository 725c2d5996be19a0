"""A mixture of Student-t densities for each problem of a batch."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Generator, Tensor

from torchtemper.stats.resampling import systematic
from torchtemper.utils.portable import cholesky
from torchtemper.utils.trees import select

SLOTS = 30
"""Draws are made in so many equal parts, each from one component."""

_FAR = 1e15  # a coordinate whose products with weights are still finite
_MOST_SHRINKAGE = 0.9


@dataclass(frozen=True, eq=False)
class Students:
    """`loc` is `[problems, k, dim]`, `root` the scales' lower factors, and `shares` sum to one."""

    loc: Tensor
    root: Tensor
    shares: Tensor

    @classmethod
    def single(cls, loc: Tensor, root: Tensor) -> "Students":
        return cls(loc[:, None], root[:, None], loc.new_ones(len(loc), 1))

    @classmethod
    def around(cls, z: Tensor) -> "Students":
        """One component for each problem's `[n, dim]` draws, of which any NaN is left out."""
        sound = z.isfinite().all(2, keepdim=True)
        z = z.where(sound, math.nan)
        loc = z.nanmean(1)
        spread = (z - loc[:, None]).square().nanmean(1).sqrt()
        spread = spread.where((spread > 0) & spread.isfinite(), 1.0)
        first = cls.single(loc.nan_to_num(0.0, 0.0, 0.0), spread.diag_embed())
        return first.refitted(first.whiten(z), sound[..., 0].to(z.dtype).log())

    def __getitem__(self, some: Tensor) -> "Students":
        return Students(self.loc[some], self.root[some], self.shares[some])

    def put(self, some: Tensor, other: "Students") -> "Students":
        """These mixtures, with `other` in the places `some`."""
        pairs = zip(self._parts, other._parts, strict=True)
        return Students(*(mine.index_copy(0, some, theirs) for mine, theirs in pairs))

    def joined(self, other: "Students") -> "Students":
        """The components of both, with shares that go by their numbers."""
        sizes = [self.shares.shape[1], other.shares.shape[1]]
        shares = torch.cat([self.shares * sizes[0], other.shares * sizes[1]], 1) / sum(sizes)
        loc, root = torch.cat([self.loc, other.loc], 1), torch.cat([self.root, other.root], 1)
        return Students(loc, root, shares)

    def component(self, which: Tensor) -> "Students":
        """One component of each problem."""
        at = torch.arange(len(which), device=which.device), which
        return Students.single(self.loc[at], self.root[at])

    def split(self, centres: Tensor) -> "Students":
        """One component as several narrower ones, at `[problems, k, dim]` centres."""
        k, dim = centres.shape[1:]
        root = self.root.repeat(1, k, 1, 1) * k ** (-0.5 / dim)
        return Students(centres, root, self.shares.repeat(1, k) / k)

    @property
    def dof(self) -> int:
        """In many dimensions, heavy tails would waste most draws on the wrong radius."""
        return 4 + 2 * (self.loc.shape[2] // 4)

    def draw(self, each: int, generator: Generator, even: float = 0.0) -> tuple[Tensor, "Students"]:
        """`SLOTS` × `each` draws, and the mixture with the shares in which they were made.

        The part `even` of the slots is spread over the components whatever their shares.
        """
        count, k, dim = self.loc.shape
        like: dict[str, Any] = {"dtype": self.loc.dtype, "device": self.loc.device}
        slots = systematic(self.shares * (1 - even) + even / k, SLOTS, generator)
        shares = torch.zeros_like(self.shares).scatter_add_(
            1, slots, torch.ones_like(slots, **like)
        )
        at = torch.arange(count, device=slots.device)[:, None], slots
        noise = torch.randn(count, SLOTS, dim, each, generator=generator, **like)
        chance = torch.rand(count, SLOTS, self.dof // 2, each, generator=generator, **like)
        chi2 = -2 * (1 - chance).log().sum(2, keepdim=True)
        z = self.loc[at][..., None] + self.root[at] @ (noise * (self.dof / chi2).sqrt())
        return z.mT.flatten(1, 2), Students(self.loc, self.root, shares / SLOTS)

    def whiten(self, z: Tensor) -> Tensor:
        """`[problems, n, dim]` points as each component sees them: `[problems, k, dim, n]`."""
        columns = z.nan_to_num(_FAR).clamp(-_FAR, _FAR).mT.contiguous()
        return self._inverse @ (columns[:, None] - self.loc[..., None])

    def log_prob(self, z: Tensor, whitened: Tensor | None = None) -> Tensor:
        """The `[problems, n]` log densities, from `whiten(z)` if that is at hand."""
        dim, dof = self.loc.shape[2], self.dof
        distances = (self.whiten(z) if whitened is None else whitened).square().sum(2)
        terms = self._log_heights - (dof + dim) / 2 * (1 + distances / dof).log()
        constant = math.lgamma((dof + dim) / 2) - math.lgamma(dof / 2)
        return terms.logsumexp(1) + (constant - dim / 2 * math.log(dof * math.pi))

    def refitted(self, whitened: Tensor, log_weights: Tensor) -> "Students":
        """One step of EM, for normal components, on weighted draws.

        A component that has almost no mass still follows its own draws, since its mode may gain
        later. Each change is shrunk by the share of it that noise would explain (Ledoit and Wolf).
        """
        dim = self.loc.shape[2]
        closeness = self._log_heights - whitened.square().sum(2) / 2
        own = (closeness.log_softmax(1) + log_weights[:, None]).nan_to_num(-math.inf, neginf=-1e30)
        top = own.amax(2, keepdim=True)
        weights = (own - top).clamp_(min=-30).exp_() - math.exp(-30)
        total = weights.sum(2, keepdim=True)
        shares = (top + total.log())[..., 0].softmax(1)
        weights = (weights / total).clamp_(min=0)[:, :, None]
        noise = weights.square().sum(3, keepdim=True)  # the reciprocal of the ESS

        mean = (whitened * weights).sum(3, keepdim=True)
        centred = whitened - mean
        spread, eye = (centred * weights) @ centred.mT, torch.eye(dim, device=mean.device).to(mean)
        change = (spread - eye).square().sum((2, 3), keepdim=True)
        keep = (dim * (dim + 1) * noise / change).clamp(max=_MOST_SHRINKAGE).maximum(noise * 0.9)
        step = mean * (1 - (dim * noise / mean.square().sum(2, keepdim=True)).clamp(max=0.5))
        root, failed = cholesky(spread.lerp(eye, keep))
        failed = (failed | (top[..., 0] < -1e29)).flatten()

        def unless_failed(new: Tensor, old: Tensor) -> Tensor:
            return select(failed, old.flatten(0, 1), new.flatten(0, 1)).view(old.shape)

        loc = unless_failed(self.loc + (self.root @ step)[..., 0], self.loc)
        shares = shares.where(shares.isfinite().all(1, keepdim=True), self.shares)
        return Students(loc, unless_failed(self.root @ root, self.root), shares)

    @property
    def _parts(self) -> tuple[Tensor, Tensor, Tensor]:
        return self.loc, self.root, self.shares

    @functools.cached_property
    def _inverse(self) -> Tensor:
        eye = torch.eye(self.loc.shape[2], dtype=self.loc.dtype, device=self.loc.device)
        return torch.linalg.solve_triangular(self.root, eye, upper=False)

    @property
    def _log_heights(self) -> Tensor:
        return (self.shares.log() - self.root.diagonal(0, 2, 3).log().sum(2))[..., None]
