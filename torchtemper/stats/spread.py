"""Weighted quantiles, and measures of spread that survive heavy tails and few points."""

import torch
from torch import Tensor

_CLIP = 5.0


def weighted_quantile(values: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """The least value whose cumulative weight reaches each level: `[n, ...]` to `[levels, ...]`.

    `levels` is a vector, or has the shape of the result if each coordinate has its own.
    """
    ordered, order = values.reshape(len(values), -1).T.sort()
    edges = weights[order.to(weights.device)].cumsum(1).contiguous()
    own = levels if levels.ndim == 1 else levels.flatten(1).T
    marks = own.to(edges) * edges[:, -1:]
    marks = marks.clamp(min=torch.finfo(edges.dtype).tiny)
    picks = torch.searchsorted(edges, marks.contiguous()).clamp(max=len(values) - 1)
    return ordered.gather(1, picks.to(values.device)).T.reshape(len(levels), *values.shape[1:])


def standardize(values: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Columns of `[n, d]` with outliers clipped, at mean 0 and variance 1, and their scales.

    A constant column has scale 0 and stays at 0.
    """
    levels = torch.linspace(0.1, 0.9, 3, dtype=weights.dtype, device=weights.device)
    low, middle, high = weighted_quantile(values, weights, levels)
    unit = (high - low) / 2.563  # the standard deviation, for a normal distribution
    offsets = values - middle
    unit = torch.where(unit > 0, unit, weights @ offsets.abs())
    clipped = (offsets / unit).nan_to_num(0.0).clamp(-_CLIP, _CLIP)
    centred = clipped - weights @ clipped
    deviation = (weights @ centred.square()).sqrt()
    return (centred / deviation).nan_to_num(0.0, 0.0, 0.0), (unit * deviation).nan_to_num(0.0, 0.0)


def shrunk_correlation(standardized: Tensor, weights: Tensor) -> Tensor:
    """The correlation matrix, pulled to the identity by the share of it that is sampling noise.

    The result is positive definite for any number of points.
    """
    eye = torch.eye(standardized.shape[1], dtype=standardized.dtype, device=standardized.device)
    apart = 1 - eye
    off = (standardized.T * weights) @ standardized * apart
    squares = off.square()
    noise = (apart - squares).square().sum() * weights.square().sum()
    share = (noise / squares.sum()).nan_to_num(1.0).clamp(1e-6, 1.0)
    return eye.addcmul(1 - share, off)
