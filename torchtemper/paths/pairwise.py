"""Finite differences in place of a gradient, where discrete sites interact only in pairs.

Such a log density is quadratic in the indicators of the sites' values, as on a lattice. So one
evaluation for each pair of indicators gives its gradient everywhere, whatever code computes it.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchtemper.paths.base import Path
from torchtemper.paths.particles import Particles
from torchtemper.priors.factors import Site
from torchtemper.priors.relaxed import label_count
from torchtemper.utils.randomness import seeded

_MOST_PAIRS, _MOST_WORK = 150_000, 2 * 10**9  # evaluations, and their tensor elements: a second
_AT_ONCE = 4096
_PROBES = 16
_ROUNDING = 1e-3  # relative to the differences that are real
_SPARSE = 16  # a matrix product beats gathering, unless under one entry in so many is used


class PairwisePath:
    """As `RelaxedPath`. `x` has a column for each bit, and one for each value of any other site."""

    def __init__(self, path: Path, sites: Sequence[Site], widths: Sequence[int]) -> None:
        self._path, space = path, path.target.space
        self._marks = [
            (column, value)
            for site, width in zip(sites, widths, strict=True)
            for column in space.columns[site.name]
            for value in (range(width) if width > 1 else [1])
        ]
        count = sum(value > 0 for _, value in self._marks)
        self.cost = 1 + count * (count + 1) // 2

    def applies(self) -> bool:
        """All the sites are labels, few enough to measure, and their third differences vanish."""
        path, space = self._path, self._path.target.space
        counts = [label_count(s) for s in space.sites for _ in space.columns[s.name]]
        few = self.cost <= min(_MOST_PAIRS, _MOST_WORK / path.work)
        if not (few and path.cached and all(counts) and space.dim == len(dict(self._marks))):
            return False
        with seeded(0, 0, space.like.device):
            first, second, group = torch.rand_like(space.like.new_empty(3, _PROBES, 1, space.dim))
        corners = space.like.new_tensor([*itertools.product([0, 1], repeat=3)])
        swapped = corners[:, (3 * group[:, 0]).long()].transpose(0, 1) > 0
        z = (torch.where(swapped, second, first) * space.like.new_tensor(counts)).floor()
        values = self._terms(z.flatten(0, 1))[:, -1].view(_PROBES, -1)
        third = (values * (1 - 2 * corners).prod(1)).sum(1).abs().max()
        return bool(third < _ROUNDING * values.std())

    def evaluate(self, path: Path, z: Tensor, x: Tensor, beta: Tensor) -> tuple[Particles, Tensor]:
        fields, couplings, neighbours = self.table
        pulls = x @ couplings if neighbours is None else (x[:, neighbours] * couplings).sum(1)
        multipliers = path.stacked_coefficients(beta)
        return path.evaluate(z, beta), multipliers @ fields + multipliers[:, -1:] * pulls

    @cached_property
    def table(self) -> tuple[Tensor, Tensor, Tensor | None]:
        """Each term's fields at zero; the likelihood's couplings; and their rows, if sparse."""
        like = self._path.target.space.like
        columns, values = like.new_tensor(self._marks).T
        columns, size = columns.long(), len(values)
        single = like.new_zeros(size, self._path.target.dim).scatter(
            1, columns[:, None], values[:, None]
        )
        base, used = self._terms(torch.zeros_like(single[:1])), values > 0
        fields = base.new_zeros(size, base.shape[1])
        fields[used] = self._terms(single[used]) - base
        couplings = base.new_zeros(size, size)
        for pairs in (
            ((columns[:, None] < columns) & used & used[:, None]).nonzero().split(_AT_ONCE)
        ):
            i, j = pairs.T
            both = self._terms(single[i] + single[j]) - base - fields[i] - fields[j]
            couplings[i, j] = couplings[j, i] = both[:, -1].nan_to_num(0.0, 0.0, 0.0)
        fields, couplings = fields.nan_to_num(0.0, 0.0, 0.0).T.to(like), couplings.to(like)
        width = int((couplings.abs() > _ROUNDING * couplings.abs().max()).sum(0).max())
        if width * _SPARSE > size:
            return fields, couplings, None
        neighbours = couplings.abs().topk(max(1, width), 0).indices
        return fields, couplings.gather(0, neighbours), neighbours

    def _terms(self, z: Tensor) -> Tensor:
        return self._path.executor.evaluator(z, z.new_ones(len(z)), False, None)[0]
