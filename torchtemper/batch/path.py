"""The path of several problems at once, on which the usual kernels and weights work unchanged.

Its particles are those of each problem in turn, equally many each, and each has its own β.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchtemper.batch.students import Students
from torchtemper.compilation.tracing import TensorFunction
from torchtemper.evaluation.evaluator import Evaluator, chunk_for
from torchtemper.evaluation.executor import Executor
from torchtemper.evaluation.stats import EvaluationStats
from torchtemper.paths.tempered import GeometricPath
from torchtemper.stats.weights import effective_size
from torchtemper.targets.batch import PosteriorBatch

_LEAST_LOG_STEP, _BISECTIONS = -64.0, 10  # which find a step in β to within 6%
_FROM_PROPOSAL = 1024  # draws to which a fit is matched


class BatchPath(GeometricPath):
    """p_β = reference^(1 - β) × posterior^β for each of the `problems`.

    Attributes:
        reference: Each problem's normalised p₀, or None for the prior.
        counts: For each problem of the group that `on` began: its evaluations, and how many of them
            were NaN and +inf. `rows` are the places of this path's problems there.
    """

    target: PosteriorBatch
    problems: Tensor
    rows: Tensor
    counts: Tensor
    reference: Students | None = None

    def __init__(self, target: PosteriorBatch) -> None:
        self.target, self.stats = target, EvaluationStats.empty(target.space)
        self.gradient_support, work = target.inspect()
        self._chunk = target.chunk_size or chunk_for(work, target.device)

    def on(self, problems: Tensor) -> Self:
        """The path of a group of problems, with counts of its own."""
        rows = torch.arange(len(problems), device=problems.device)
        return self._with(problems=problems, rows=rows, counts=rows.new_zeros(len(rows), 3))

    def proposal(self) -> Students | None:
        """A Student-t with the mean and covariance of each problem's proposal, if there is one."""
        if self.target.proposal is None:
            return None
        return Students.around(self.target.proposed(self.problems, _FROM_PROPOSAL))

    def starting_at(self, reference: Students | None) -> Self:
        return self._with(reference=reference)

    def __len__(self) -> int:
        return len(self.problems)

    def __getitem__(self, some: Tensor) -> Self:
        reference = None if self.reference is None else self.reference[some]
        return self._with(problems=self.problems[some], rows=self.rows[some], reference=reference)

    def terms(self, z: Tensor, beta: Tensor, *rows: Tensor) -> Sequence[Tensor]:
        if len(rows) < 2:  # the problems' numbers alone
            return self.target.terms(z, *rows)[:2]
        log_prior, log_likelihood, _ = self.target.terms(z, rows[0])
        assert self.reference is not None
        log_q = self.reference[rows[1]].log_prob(z.unflatten(0, (len(rows[1]), -1))).flatten()
        return log_q, log_likelihood + (log_prior - log_q)

    def values(self, z: Tensor) -> Sequence[Tensor]:
        """The two terms at `[problems, n, dim]` coordinates, with -inf for a fault."""
        flat = z.flatten(0, 1)
        terms = self.executor.evaluator(flat, flat[:, 0], False, None)[0]
        terms = terms.nan_to_num(-math.inf, -math.inf, -math.inf)
        return terms.T.contiguous().unflatten(1, z.shape[:2]).unbind()

    def _with(self, **changes: Any) -> Self:
        path = copy.copy(self)
        vars(path).update(changes)
        path.executor = Executor(_Blocks(path, self._chunk), self.target, stateless=False)
        return path


class _Blocks(Evaluator):
    """Cuts the particles into calls that each hold whole problems, or a part of one."""

    def __init__(self, path: BatchPath, most: int) -> None:
        super().__init__(path.terms, [()], 0, 2**62)  # so that nothing above cuts them elsewhere
        self._path, self._most = path, most

    def _in_chunks(self, fn: TensorFunction, batch: Sequence[Tensor], *_: Any) -> Sequence[Tensor]:
        path, parts = self._path, []
        n = len(batch[0]) // len(path)
        step, places = max(1, self._most // n), torch.arange(len(path), device=path.rows.device)
        for first in range(0, len(path), step):
            some, end = slice(first, first + step), (first + step) * n
            rows = [path.problems[some], *([] if path.reference is None else [places[some]])]
            for start in range(first * n, end, self._most):
                points = (x[start : min(end, start + self._most)] for x in batch)
                parts.append(fn(self.terms, *points, *rows))
        made = [torch.cat(column) for column in zip(*parts, strict=True)]
        values = made[0][:, -1].view(len(path), n)
        flags = [torch.ones_like(values, dtype=torch.bool), values.isnan(), values == math.inf]
        path.counts.index_add_(0, path.rows, torch.stack(flags, 1).sum(2))
        return made


def next_betas(
    log_weights: Tensor, slopes: Tensor, betas: Tensor, share: float, least: float = 0.0
) -> Tensor:
    """For each problem, the β that keeps a `share` of its ESS, and at `least` so many draws.

    A step multiplies the weights by exp(step × `slopes`). Draws of zero likelihood are lost at any
    step, so that loss is not counted.
    """
    alive = (slopes > -math.inf) & (log_weights > -math.inf)
    slopes = slopes.where(alive, -math.inf)
    slopes = (slopes - slopes.amax(1, keepdim=True)).where(alive, 0.0)
    log_weights = log_weights.where(alive, -math.inf)

    def size(step: Tensor) -> Tensor:
        return effective_size(_raised(log_weights.addcmul(step[:, None], slopes)))

    goal = (share * size(0 * betas)).clamp(min=least)
    low, high = torch.full_like(betas, _LEAST_LOG_STEP), (1 - betas).log()
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        enough = size(middle.exp()) >= goal
        low, high = middle.where(enough, low), high.where(enough, middle)
    return torch.where(size(1 - betas) >= goal, 1.0, (betas + low.exp()).clamp(max=1))


def _raised(log_weights: Tensor) -> Tensor:
    """Log weights less the largest, with none so small that it or its square is a slow denormal."""
    return (log_weights - log_weights.amax(-1, keepdim=True)).clamp_(min=-30)
