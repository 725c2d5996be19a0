"""Whether a network's chains were still near its posterior when they were given new data."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchtemper.nn.module import ModulePosterior
from torchtemper.utils.permutations import scattered
from torchtemper.utils.precision import host_float64

_ROWS, _ROWS_AT_ONCE = 512, 128
_MOST_COUNTED = 2.0  # nats, so that a few new rows count for little, however surprising
_ROW_CHANGE = 0.25  # nats for each value of y, as when a fifth of the rows were badly predicted
_PRIOR_CHANGE = 0.1  # nats a weight, as when all must grow or shrink by a tenth
_CHANCE = 4.0  # standard deviations of the log prior


def moved_far(
    target: ModulePosterior, before: Mapping[str, Tensor], after: Mapping[str, Tensor]
) -> bool:
    """Whether a short run changed how the rows are fitted, or how the weights suit the prior.

    The rows' scores are compared in order of size, since any one of them varies from draw to draw.
    """
    numbers = scattered(torch.arange(min(_ROWS, target.n_rows), device="cpu"), target.n_rows)
    sides = [
        [{name: x[i : i + 1] for name, x in side.items()} for i in range(_count(side))]
        for side in (before, after)
    ]
    scores: list[list[Tensor]] = [[], []]
    for part in numbers.split(min(_ROWS_AT_ONCE, target.row_chunk_size)):
        *features, y, _ = target.take(part)
        for own, draws in zip(scores, sides, strict=True):
            own += [target.pointwise(draw, *features, y)[0] / y[0].numel() for draw in draws]
    old, new = (host_float64(torch.cat(own)).nan_to_num(-math.inf).sort().values for own in scores)
    space = target.space
    old_prior, new_prior = (
        sum(float(space.locate(space.coordinates(draw)).log_prior) for draw in draws) / len(draws)
        for draws in sides
    )
    slack = _PRIOR_CHANGE * target.dim + _CHANCE * math.sqrt(target.dim / len(sides[0]))
    rows_alike = (new - old).abs().clamp(max=_MOST_COUNTED).mean() < _ROW_CHANGE
    return not (rows_alike and abs(new_prior - old_prior) < slack)


def _count(draws: Mapping[str, Tensor]) -> int:
    return len(next(iter(draws.values())))
