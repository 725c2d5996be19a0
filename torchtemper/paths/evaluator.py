"""Evaluate a path's terms and their gradients in chunks, eagerly or compiled."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor

from torchtemper.runtime.compiler import Compiler
from torchtemper.runtime.tracing import TensorFunction
from torchtemper.targets.base import Rows

Compile = bool | Literal["auto"]

_CHUNK_ELEMENTS = {"cpu": 2**22}  # about a last-level cache
_ACCELERATOR_CHUNK_ELEMENTS = 2**27
_WORTH_COMPILING = 10**7  # elements in one batch; below this a run ends before compiling would


def chunk_for(work: int, device: torch.device) -> int:
    """How many points, each computing `work` elements, to evaluate at once: a power of two."""
    budget = _CHUNK_ELEMENTS.get(device.type, _ACCELERATOR_CHUNK_ELEMENTS)
    return 1 << max(0, (budget // work).bit_length() - 1)


class Evaluator:
    """Calls `terms(z, beta, *rows)`, whose last term adds up over the chunks of rows."""

    def __init__(
        self,
        terms: Callable[..., Sequence[Tensor]],
        row_chunks: list[Rows],
        work: int,
        chunk: int,
        compile: Compile,
        compiler: Compiler,
    ) -> None:
        self.terms, self.row_chunks, self.chunk = terms, row_chunks, chunk
        self.work = work * len(row_chunks)
        self.compile, self.compiler = compile, compiler
        self.count = 0  # of the terms, once one call has shown it
        self.compiled: dict[Any, TensorFunction] = {}

    def compiles(self, n: int) -> bool:
        """Whether a batch of `n` points is compiled."""
        return self.work * n >= _WORTH_COMPILING if self.compile == "auto" else self.compile

    def at_once(self, n: int) -> bool:
        """Whether a batch of `n` points is evaluated in a single call."""
        return n <= self.chunk and len(self.row_chunks) == 1

    def __call__(self, z: Tensor, beta: Tensor, gradient: bool) -> Sequence[Tensor]:
        """`[n, k]` terms and, if asked, their `[n, k, dim]` gradients with NaN set to zero."""
        n = len(z)
        compiled = self.compiles(n)
        if n <= self.chunk:
            return self._over_rows(z, beta, gradient, compiled)
        if compiled and n % self.chunk:  # fill the last chunk, so that one graph serves all
            filled = torch.arange(n + -n % self.chunk, device=z.device) % n
            z, beta = z[filled], beta[filled]
        chunks = zip(z.split(self.chunk), beta.split(self.chunk), strict=True)
        parts = [self._over_rows(*chunk, gradient, compiled) for chunk in chunks]
        return tuple(torch.cat(column)[:n] for column in zip(*parts, strict=True))

    def _over_rows(
        self, z: Tensor, beta: Tensor, gradient: bool, compiled: bool
    ) -> Sequence[Tensor]:
        try:
            totals = self._sum_rows(z, beta, gradient, compiled)
        except torch.linalg.LinAlgError:  # a matrix that will not factor counts as a NaN density
            if not self.count:
                raise
            if len(z) == 1:
                return (
                    z.new_full((1, self.count), math.nan),
                    z.new_zeros(1, self.count, z.shape[1]),
                )[: 1 + gradient]
            halves = zip(z.chunk(2), beta.chunk(2), strict=True)
            parts = [self._over_rows(*half, gradient, False) for half in halves]
            return tuple(torch.cat(column) for column in zip(*parts, strict=True))
        self.count = totals[0].shape[1]
        return totals

    def _sum_rows(
        self, z: Tensor, beta: Tensor, gradient: bool, compiled: bool
    ) -> Sequence[Tensor]:
        totals = self._call(gradient, compiled, z, beta, *self.row_chunks[0])
        for rows in self.row_chunks[1:]:
            for total, part in zip(
                totals, self._call(gradient, compiled, z, beta, *rows), strict=True
            ):
                total[:, -1] += part[:, -1]
        return totals

    def _call(self, gradient: bool, compiled: bool, *inputs: Tensor) -> Sequence[Tensor]:
        fn = functools.partial(_differentiate if gradient else _values, self.terms)
        if not compiled:
            return fn(*inputs)
        inputs = tuple(tensor.contiguous() for tensor in inputs)
        key = (gradient, *(tensor.shape for tensor in inputs))
        if key not in self.compiled:
            self.compiled[key] = self.compiler(fn, inputs)
        return self.compiled[key](*inputs)


def _values(terms: Callable[..., Sequence[Tensor]], *inputs: Tensor) -> Sequence[Tensor]:
    with torch.no_grad():
        return (torch.stack(tuple(terms(*inputs)), 1),)


def _differentiate(
    terms: Callable[..., Sequence[Tensor]], z: Tensor, *rest: Tensor
) -> Sequence[Tensor]:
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
