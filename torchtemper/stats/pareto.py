"""How heavy the upper tail of the importance weights is, or of the terms of another sum."""

import math

import torch
from torch import Tensor

from torchtemper.utils.precision import to_float64

_FINITE_VARIANCE = 0.5  # the k below which a sum has a standard error
_FEW = 0.01  # of the effective draws, which is a kurtosis of 100; an exponential tail has 9


def pareto_k(log_weights: Tensor) -> Tensor:
    """The shape k of a generalised Pareto distribution fitted to the largest weights.

    The weights have a finite variance if k < 0.5 and a finite mean if k < 1. The fit is the
    posterior mean of Zhang and Stephens (2009), with the tail length and the weak prior of
    Pareto smoothed importance sampling. NaN if fewer than five weights stand above the rest.
    """
    log_weights = to_float64(log_weights)
    n = len(log_weights)
    top = log_weights.topk(min(n, math.ceil(min(n / 5, 3 * math.sqrt(n))) + 1)).values.flip(0)
    top = (top - top[-1]).exp()
    tail = top[top > top[0] + 1e-300] - top[0]
    size = len(tail)
    if size < 5:
        return log_weights.new_full((), math.nan)

    points = 30 + int(math.sqrt(size))
    ranks = torch.arange(points, dtype=tail.dtype, device=tail.device) + 0.5
    quartile = tail[int(size / 4 + 0.5) - 1]
    theta = 1 / tail[-1] + (1 - (points / ranks).sqrt()) / (3 * quartile)
    shape = torch.log1p(-theta[:, None] * tail).mean(1)
    profile = size * ((-theta / shape).log() - shape - 1)
    k = torch.log1p(-(profile.nan_to_num(nan=-math.inf).softmax(0) @ theta) * tail).mean()
    return (size * k + 5) / (size + 10)


def decided_by_few(terms: Tensor, weights: Tensor) -> Tensor:
    """`[...]`: which weighted means of `[n, ...]` squares rest on a few draws of a heavy tail.

    Both signs are needed. A rare value of a bounded quantity rests on few draws and yet has a sound
    error, and a small sample of a skewed one often gives a high k.
    """
    parts = terms.reshape(len(terms), -1).T * weights
    size = parts.sum(1).square() / parts.square().sum(1)
    few = size * weights.square().sum() < _FEW
    for column in few.nonzero()[:, 0].tolist():
        few[column] = pareto_k(parts[column].log()) > _FINITE_VARIANCE
    return few.reshape(terms.shape[1:])
