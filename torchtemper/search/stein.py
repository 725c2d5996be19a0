"""The mean and covariance of a density, from weighted draws and the gradients at them.

By Stein's identity the gradient g has E[g] = 0 and E[(z - mean) gᵀ] = -I. How far the draws are
from that tells most of the error of their own moments, and for a normal density all of it. A hard
boundary breaks the identity, so the result is only a candidate, to be tried.
"""

import torch
from torch import Tensor

from torchtemper.stats.scales import Dense
from torchtemper.utils.portable import cholesky
from torchtemper.utils.precision import to_float64


def stein_moments(z: Tensor, gradient: Tensor, weights: Tensor) -> tuple[Tensor, Dense] | None:
    """In float64, from `[n, d]` draws and `[n]` weights; None if they give no covariance."""
    z, gradient, weights = map(to_float64, (z, gradient, weights / weights.sum()))
    mean, mean_gradient = weights @ z, weights @ gradient
    sd = (weights @ (z - mean).square()).sqrt()
    x, g = (z - mean) / sd, (gradient - mean_gradient) * sd
    weighted = x.T * weights
    covariance = torch.linalg.solve_ex(weighted @ g, -weighted @ x).result
    root, failed = cholesky((covariance + covariance.T) / 2)
    scale = Dense(sd[:, None] * root)
    loc = mean + scale.push(scale.pull(mean_gradient[None]))[0]
    return None if failed or not loc.isfinite().all() else (loc, scale)
