"""Evaluate a path's terms and their gradients in chunks of points and of rows."""

import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torchtemper.compilation.tracing import TensorFunction
from torchtemper.targets.base import Rows
from torchtemper.utils import memory
from torchtemper.utils.budgets import items_at_once
from torchtemper.utils.flattening import over_chunks
from torchtemper.utils.heartbeat import pulse

Compile = bool | Literal["auto"]
ChunkCall = Callable[[TensorFunction, Sequence[Tensor], Rows], Sequence[Tensor]]
"""From `fn`, a chunk of points and a chunk of rows to `fn(terms, *points, *rows)`."""


def chunk_for(work: int, device: torch.device) -> int:
    """How many points, each computing `work` elements, to evaluate at once: a power of two."""
    return 1 << (items_at_once(work, device).bit_length() - 1)


class Evaluator:
    """Calls `terms(z, beta, *rows)`, whose last term adds up over the chunks of rows."""

    def __init__(
        self,
        terms: Callable[..., Sequence[Tensor]],
        row_chunks: Sequence[Rows],
        work: int,
        chunk: int,
    ) -> None:
        self.terms, self.row_chunks, self.chunk = terms, row_chunks, chunk
        self.work = work * len(row_chunks)
        self.form: dict[str, Any] = {}  # of the terms, once a call here or in a copy has shown it
        memory.keep_freed_pages()

    def __call__(
        self,
        z: Tensor,
        beta: Tensor,
        gradient: bool,
        multipliers: Tensor | None,
        compiled: ChunkCall | None = None,
    ) -> Sequence[Tensor]:
        """`[n, k]` terms and, if asked, their `[n, k, dim]` gradients with NaN set to zero.

        With `[n, k]` `multipliers`, one backward pass gives the `[n, 1, dim]` gradient of the
        weighted sum instead. That needs the data in one chunk. If each chunk goes to `compiled`,
        the last is filled up to the size of the others.
        """
        batch = (z, beta) if multipliers is None else (z, beta, multipliers)
        fn: TensorFunction = term_gradients if multipliers is None else _sum_gradient
        return self._in_chunks(fn if gradient else term_values, batch, self.chunk, compiled)

    def _in_chunks(
        self, fn: TensorFunction, batch: Sequence[Tensor], size: int, compiled: ChunkCall | None
    ) -> Sequence[Tensor]:
        return over_chunks(
            lambda *chunk: tuple(self._over_rows(fn, chunk, compiled)),
            tuple(batch),
            size,
            bool(compiled),
        )

    def _over_rows(
        self, fn: TensorFunction, batch: Sequence[Tensor], compiled: ChunkCall | None
    ) -> Sequence[Tensor]:
        try:
            totals = self._sum_rows(fn, batch, compiled)
        except torch.linalg.LinAlgError:  # a matrix that will not factor counts as a NaN density
            if not self.form:
                raise
            if len(z := batch[0]) == 1:
                count = self.form["count"]
                terms = z.new_full((1, count), math.nan, dtype=self.form["dtype"])
                slopes = z.new_zeros(1, count if fn is term_gradients else 1, z.shape[1])
                return (terms,) if fn is term_values else (terms, slopes)
            return self._in_chunks(fn, batch, (len(z) + 1) // 2, None)
        self.form.update(count=totals[0].shape[1], dtype=totals[0].dtype)
        return totals

    def _sum_rows(
        self, fn: TensorFunction, batch: Sequence[Tensor], compiled: ChunkCall | None
    ) -> Sequence[Tensor]:
        totals = self._call(fn, compiled, batch, self.row_chunks[0])
        for rows in self.row_chunks[1:]:
            for total, part in zip(totals, self._call(fn, compiled, batch, rows), strict=True):
                total[:, -1] += part[:, -1]
        return totals

    def _call(
        self, fn: TensorFunction, compiled: ChunkCall | None, batch: Sequence[Tensor], rows: Rows
    ) -> Sequence[Tensor]:
        pulse()
        return compiled(fn, batch, rows) if compiled else fn(self.terms, *batch, *rows)


def term_values(terms: Callable[..., Sequence[Tensor]], *inputs: Tensor) -> Sequence[Tensor]:
    """The `[n, k]` terms."""
    with torch.no_grad():
        return (torch.stack(tuple(terms(*inputs)), 1),)


def term_gradients(
    terms: Callable[..., Sequence[Tensor]], z: Tensor, *rest: Tensor
) -> Sequence[Tensor]:
    """The `[n, k]` terms and their `[n, k, dim]` gradients."""
    with torch.enable_grad():
        z = z.detach().requires_grad_()
        values = terms(z, *rest)
        gradients = [
            torch.autograd.grad(value.sum(), z, retain_graph=True, materialize_grads=True)[0]
            if value.requires_grad
            else torch.zeros_like(z)
            for value in values
        ]
    # Any force field keeps a Metropolis-corrected move exact, so a broken gradient can be dropped.
    return torch.stack([v.detach() for v in values], 1), torch.stack(gradients, 1).nan_to_num(
        0.0, 0.0, 0.0
    )


def _sum_gradient(
    terms: Callable[..., Sequence[Tensor]],
    z: Tensor,
    beta: Tensor,
    multipliers: Tensor,
    *rows: Tensor,
) -> Sequence[Tensor]:
    with torch.enable_grad():
        z = z.detach().requires_grad_()
        values = torch.stack(tuple(terms(z, beta, *rows)), 1)
        if not values.requires_grad:
            return values, torch.zeros_like(z).unsqueeze(1)
        # Giving the multipliers as `grad_outputs` saves launches, but imports SymPy.
        weighted = ((values * multipliers).sum(), None) if z.is_cpu else (values, multipliers)
        (gradient,) = torch.autograd.grad(weighted[0], z, weighted[1], materialize_grads=True)
    return values.detach(), gradient.nan_to_num(0.0, 0.0, 0.0).unsqueeze(1)
