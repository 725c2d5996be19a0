"""Importance weights in log space. Draws lie along the last axis."""

import math

import torch
from torch import Tensor


def normalize(log_weights: Tensor) -> Tensor:
    """Weights that sum to one."""
    return log_weights.softmax(-1)


def log_mean_exp(log_weights: Tensor) -> Tensor:
    """The log of the mean weight, exact when all the weights are equal."""
    top = log_weights.amax(-1, keepdim=True).nan_to_num(neginf=0.0)
    return (log_weights - top).exp().mean(-1).log() + top.squeeze(-1)


def log_mean_se(log_weights: Tensor) -> Tensor:
    """The standard error of `log_mean_exp` for independent draws."""
    n = log_weights.shape[-1]
    return ((normalize(log_weights) - 1 / n).square().sum(-1) * n / (n - 1)).sqrt()


def effective_size(log_weights: Tensor) -> Tensor:
    """The adjusted sample size N / (1 + Var w*) of Neal (1998), section 3."""
    return normalize(log_weights).square().sum(-1).reciprocal()


def spreads(log_weights: Tensor) -> dict[str, Tensor]:
    """Var w*, W = log(1 + Var w*), and the variance of the finite log weights."""
    variance = (len(log_weights) / effective_size(log_weights) - 1).clamp(min=0)
    finite = torch.where(log_weights > -math.inf, log_weights, math.nan)
    return {
        "weight_variance": variance,
        "W": variance.log1p(),
        "log_weight_variance": (finite - finite.nanmean()).square().nanmean(),
    }


def discrepancy(log_weights: Tensor, increments: Tensor) -> Tensor:
    """log(E[g²] / E[g]²) for the weight factors g = exp(`increments`) of one step.

    It is the variance the step adds to the log weights, and minus the log of the share of
    effective draws that the step keeps. A step that keeps none gives infinity.
    """
    log_weights = log_weights.log_softmax(-1)
    # A weight would be lost in its sum with an increment of 1e25.
    increments = increments.where(log_weights > -math.inf, -math.inf)
    increments = increments - increments.amax(-1, keepdim=True)
    centred = increments - (log_weights + increments).logsumexp(-1, keepdim=True)
    value = (log_weights + 2 * centred).logsumexp(-1)
    return value.nan_to_num(nan=math.inf, posinf=math.inf).clamp(min=0)


def sum_by_group(values: Tensor, groups: Tensor, count: int | None = None) -> Tensor:
    """Sum the rows of `values` by label. Labels lie below `count`, by default `len(values)`."""
    sums = values.new_zeros(len(values) if count is None else count, *values.shape[1:])
    return sums.index_add_(0, groups.to(values.device), values)
