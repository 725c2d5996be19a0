"""The gradient of a module's log posterior for a few points at once, on any of its rows.

A handful of points would leave most SIMD lanes and threads idle. So the rows are cut into blocks,
one for each lane, and a thread takes one point through all of them.
"""

import math
from collections.abc import Callable, Hashable, Sequence

import torch
from torch import Tensor

from torchtemper.compilation.simd.functions import BLOCK
from torchtemper.evaluation.backend import Function
from torchtemper.evaluation.executor import Executor
from torchtemper.nn.module import ModulePosterior
from torchtemper.targets.base import Rows
from torchtemper.utils.budgets import items_at_once

Gradient = Callable[[Tensor], Sequence[Tensor]]
"""From `[n, dim]` coordinates to `[n]` values and their `[n, dim]` gradients."""

_Form = Callable[[Rows], Gradient]
"""One way to compute it, for any rows of the same shapes."""


def work_of_rows(target: ModulePosterior, rows: int) -> int:
    """About the tensor elements that one point computes for so many rows."""
    return math.ceil(target.work_per_point() * rows / min(target.n_rows, target.row_chunk_size))


def points_at_once(target: ModulePosterior, rows: int) -> int:
    """The most points to run on so many rows in one call."""
    return target.chunk_size or items_at_once(work_of_rows(target, rows), target.device)


class RowGradient:
    """Differentiates at points such as `like`, in a run that makes about so many `calls`."""

    def __init__(
        self, target: ModulePosterior, executor: Executor, like: Tensor, calls: int
    ) -> None:
        self._target, self._executor, self._calls = target, executor, calls
        self._like = like.contiguous()
        self._forms: dict[Hashable, _Form] = {}

    def on(self, rows: Rows, weight: float, share: float) -> Gradient:
        """Of `share` × log prior + `weight` × log likelihood of `rows`, at most a chunk."""
        rows = tuple(column.contiguous() for column in rows)
        if (key := (weight, share, *(column.shape for column in rows))) not in self._forms:
            self._forms[key] = self._choose_form(rows, weight, share)
        return self._forms[key](rows)

    def _choose_form(self, rows: Rows, weight: float, share: float) -> _Form:
        like, count = self._like, len(rows[0])
        factors = like.new_full((len(like),), share), like.new_full((count,), weight)
        # Lanes cannot hold integers of their own, such as labels, so then they share all the rows.
        in_blocks = all(column.dtype == like.dtype for column in rows[:-1])
        form = self._in_blocks(*factors, rows) if in_blocks else None
        return form or self._with_shared_rows(*factors, rows)

    def _differentiate(self, _: object, z: Tensor, *fixed: Tensor) -> Sequence[Tensor]:
        shares, weights, *rows = fixed
        with torch.enable_grad():
            z = z.detach().requires_grad_()
            log_likelihood = (self._target.row_log_likelihoods(z, *rows) * weights).sum(1)
            value = shares * self._target.space.locate(z).log_prior + log_likelihood
            return value.detach(), torch.autograd.grad(value.sum(), z)[0]

    def _with_shared_rows(self, shares: Tensor, weights: Tensor, example: Rows) -> _Form:
        inputs, count = [self._like, shares, weights, *example], len(weights)
        work, chunk = work_of_rows(self._target, count), points_at_once(self._target, count)
        function = Function("rows", self._differentiate, inputs, 2, work=work, chunk=chunk)
        fn = self._executor.function(function, self._calls)
        return lambda rows: lambda z: fn(None, z.contiguous(), shares, weights, *rows)

    def _in_blocks(self, shares: Tensor, weights: Tensor, example: Rows) -> _Form | None:
        # The prior is spread over the rows by their weights, so that all is a sum over them.
        ratios, work = shares / weights.sum(), work_of_rows(self._target, BLOCK)
        inputs = [self._like, ratios, weights, *example[:-1]]
        function = Function("blocks", self._of_block, inputs, 2, work=work)
        if (of_rows := self._executor.row_sum(function, self._calls)) is None:
            return None

        def on(rows: Rows) -> Gradient:
            summed = of_rows([weights, *rows[:-1]])
            return lambda z: summed(z.contiguous(), ratios)

        return on

    def _of_block(self, _: object, z: Tensor, *fixed: Tensor) -> Sequence[Tensor]:
        ratios, weights, *columns = fixed
        with torch.enable_grad():
            z, total = z.detach().requires_grad_(), weights.sum()
            located = self._target.space.locate(z, within_prior=False)
            each = self._target.pointwise(located.points, *columns)
            log_prior = (ratios * total * located.log_prior).where(total > 0, 0.0)
            value = log_prior + (each * weights).where(weights > 0, 0.0).sum(1)
            return value.detach(), torch.autograd.grad(value.sum(), z)[0]
