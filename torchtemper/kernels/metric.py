"""The linear map that makes a level look like a standard normal: the mass matrix.

A tuning holds it as `"scale"`, a vector, or `"factor"`, a lower triangle L with L Lᵀ the inverse
mass. With neither, the map is the identity.
"""

import torch
from torch import Tensor

from torchtemper.kernels.base import Tuning
from torchtemper.runtime.precision import wide
from torchtemper.stats.spread import shrunk_correlation, standardize


def push(tuning: Tuning, momentum: Tensor) -> Tensor:
    """L v: a whitened direction in the particles' coordinates."""
    if "factor" in tuning:
        return _times(momentum, tuning["factor"].mT)
    return momentum * tuning["scale"] if "scale" in tuning else momentum


def pull(tuning: Tuning, gradient: Tensor) -> Tensor:
    """Lᵀ g: a gradient in whitened coordinates."""
    if "factor" in tuning:
        return _times(gradient, tuning["factor"])
    return gradient * tuning["scale"] if "scale" in tuning else gradient


def fit(
    tuning: Tuning, z: Tensor, gradient: Tensor | None, weights: Tensor
) -> tuple[Tuning, float]:
    """The tuning with its map fitted to a cloud, and the cloud's whitened standard deviation.

    Without gradients the inverse mass is the cloud's covariance. With them it is the geometric
    mean of that and the inverse covariance of the gradients. The two agree for a Gaussian; for
    separate modes or curved ridges the gradients show the local width that the cloud hides.
    """
    z, weights = wide(z), wide(weights)
    gradient = None if gradient is None else wide(gradient)
    if "factor" in tuning:
        factor, width = _fit_dense(wide(tuning["factor"]), z, gradient, weights)
        return {**tuning, "factor": _if_sound(factor, tuning["factor"])}, width
    spread = standardize(z, weights)[1]
    if "scale" not in tuning:
        return tuning, float(spread.square().mean().sqrt())
    spread = torch.where(spread > 0, spread, wide(tuning["scale"]))
    stiffness = torch.ones_like(spread)
    if gradient is not None:
        stiffness = (spread * standardize(gradient, weights)[1]).clamp(min=1)
    scale = _if_sound(spread / stiffness.sqrt(), tuning["scale"])
    return {**tuning, "scale": scale}, float(stiffness.mean().sqrt())


def _fit_dense(
    old: Tensor, z: Tensor, gradient: Tensor | None, weights: Tensor
) -> tuple[Tensor, float]:
    """Fit in the coordinates the old map whitens, so that shrinkage keeps what it had learned."""
    whitened = torch.linalg.solve_triangular(old.mT, z, upper=True, left=False)
    standardized, spread = standardize(whitened, weights)
    spread = torch.where(spread > 0, spread, 1.0)
    root = spread[:, None] * torch.linalg.cholesky(shrunk_correlation(standardized, weights))
    if gradient is None:
        return old @ root, 1.0
    standardized, spread = standardize(gradient @ old @ root, weights)
    values, axes = torch.linalg.eigh(
        spread[:, None] * shrunk_correlation(standardized, weights) * spread
    )
    stiffness = values.clamp(1, 1e12).sqrt()  # below 1 only by chance, or next to a hard boundary
    narrowing = torch.linalg.cholesky((axes / stiffness) @ axes.mT)
    return old @ root @ narrowing, float(stiffness.mean().sqrt())


def _if_sound(new: Tensor, old: Tensor) -> Tensor:
    new = new.to(old)
    return torch.where(new.isfinite().all(), new, old)


def _times(rows: Tensor, matrix: Tensor) -> Tensor:
    return rows @ matrix if matrix.ndim == 2 else (rows.unsqueeze(1) @ matrix).squeeze(1)
