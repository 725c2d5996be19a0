"""Keep a few of a run's evaluations, so that they can be made again when it ends."""

import math
from typing import NamedTuple

from torch import Tensor

from torchtemper.evaluation.evaluator import Evaluator

_LEAST_STRIDE = 128  # evaluations for each that is kept, so that repeating them adds under 1%
_MOST_KEPT, _MOST_COORDINATES = 256, 2**20
_MOST_NAN = 16


class Evaluation(NamedTuple):
    """One point and its β, with the last term that `evaluator` gave: the user's own."""

    evaluator: Evaluator
    z: Tensor
    beta: Tensor
    value: Tensor


class SpotChecks:
    """Evenly spaced evaluations and, where looking waits for no device, the first that were NaN.

    It takes those of eager mode only, since compiled code runs none of the user's.
    """

    def __init__(self, dim: int) -> None:
        self._most = min(_MOST_KEPT, _MOST_COORDINATES // dim)
        self._seen, self._stride = 0, _LEAST_STRIDE
        self._spaced: list[Evaluation] = []
        self._nan: list[Evaluation] = []

    @property
    def kept(self) -> list[Evaluation]:
        return self._spaced + self._nan

    def add(self, evaluator: Evaluator, z: Tensor, beta: Tensor, terms: Tensor) -> None:
        """Note a batch and its `[n, k]` terms."""
        if not self._most:
            return
        before, self._seen = self._seen, self._seen + len(z)
        while self._seen > self._most * self._stride:
            self._spaced, self._stride = self._spaced[::2], 2 * self._stride
        if (first := -before % self._stride) < len(z):
            self._spaced += _taken(evaluator, slice(first, None, self._stride), z, beta, terms)
        if z.is_cpu and len(self._nan) < _MOST_NAN and math.isnan(terms.sum()):
            rows = terms[:, -1].isnan().nonzero()[:1, 0]
            self._nan += _taken(evaluator, rows, z, beta, terms)


def _taken(
    evaluator: Evaluator, rows: slice | Tensor, z: Tensor, beta: Tensor, terms: Tensor
) -> list[Evaluation]:
    columns = (column[rows].detach().clone() for column in (z, beta, terms[:, -1]))
    return [Evaluation(evaluator, *row) for row in zip(*columns, strict=True)]
