"""The linear map that makes a level look like a standard normal: the mass matrix.

A tuning holds it as `"scale"`, a vector; as that with the `"axes"` and `"stretches"` of a low-rank
scale; or as `"factor"`, a lower triangle L with L Lᵀ the inverse mass. With none, it is the
identity.
"""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from torchtemper.kernels.base import Tuning
from torchtemper.stats.scales import Dense, LowRank, Scale
from torchtemper.stats.spread import shrunk_correlation, standardize
from torchtemper.utils.precision import to_float64

_KEYS = ("factor", "scale", "axes", "stretches")


def push(tuning: Tuning, momentum: Tensor) -> Tensor:
    """L v: a whitened direction in the particles' coordinates."""
    form = _form_of(tuning)
    return momentum if form is None else _each(form, form.push, momentum)


def pull(tuning: Tuning, gradient: Tensor) -> Tensor:
    """Lᵀ g: a gradient in whitened coordinates."""
    form = _form_of(tuning)
    return gradient if form is None else _each(form, form.pull, gradient)


def with_form(tuning: Tuning, form: Scale) -> Tuning:
    """The tuning with `form` for its map."""
    others = {key: value for key, value in tuning.items() if key not in _KEYS}
    return others | ({"factor": form.scale} if isinstance(form, Dense) else vars(form))


def fit(
    tuning: Tuning, z: Tensor, gradient: Tensor | None, weights: Tensor
) -> tuple[Tuning, float]:
    """The tuning with its map fitted to a cloud, and the cloud's whitened standard deviation.

    Without gradients the inverse mass is the cloud's covariance. With them it is the geometric
    mean of that and the inverse covariance of the gradients. The two agree for a Gaussian; for
    separate modes or curved ridges the gradients show the local width that the cloud hides.
    The map keeps its form, and a low-rank one its axes, so that fitted maps can be interpolated.
    """
    old, z, weights = _form_of(tuning), to_float64(z), to_float64(weights)
    if old is None:
        return tuning, float(standardize(z, weights)[1].square().mean().sqrt())
    form, gradient = old.map(to_float64), None if gradient is None else to_float64(gradient)
    if isinstance(form, Dense):
        form, width = _fit_dense(form.scale, z, gradient, weights)
    else:
        form, width = _fit_spokes(form, z, gradient, weights)
    form = form.map(lambda new, like: new.to(like), old)
    sound = functools.reduce(torch.logical_and, (part.isfinite().all() for part in form.tensors))
    return with_form(tuning, form.map(lambda new, kept: new.where(sound, kept), old)), width


def _form_of(tuning: Tuning) -> Scale | None:
    if "factor" in tuning:
        return Dense(tuning["factor"])
    if "axes" in tuning:
        return LowRank(tuning["scale"], tuning["axes"], tuning["stretches"])
    return Scale(tuning["scale"]) if "scale" in tuning else None


def _each(form: Scale, times: Callable[[Tensor], Tensor], rows: Tensor) -> Tensor:
    shared = form.scale.ndim == 1 + isinstance(form, Dense)
    # Otherwise there is a map for each row, or for each of several equal runs of rows.
    return times(rows) if shared else times(rows.unflatten(0, (len(form.scale), -1))).flatten(0, 1)


def _fit_spokes(
    old: Scale, z: Tensor, gradient: Tensor | None, weights: Tensor
) -> tuple[Scale, float]:
    spread = standardize(old.spokes(old.dual().pull(z)), weights)[1]
    spread = torch.where(spread > 0, spread, 1.0)
    if gradient is None:
        return old.stretched(spread), 1.0
    stiffness = (spread * standardize(old.spokes(old.pull(gradient)), weights)[1]).clamp(min=1)
    return old.stretched(spread / stiffness.sqrt()), float(stiffness.mean().sqrt())


def _fit_dense(
    old: Tensor, z: Tensor, gradient: Tensor | None, weights: Tensor
) -> tuple[Scale, float]:
    """Fit in the coordinates the old map whitens, so that shrinkage keeps what it had learned."""
    whitened = torch.linalg.solve_triangular(old.mT, z, upper=True, left=False)
    standardized, spread = standardize(whitened, weights)
    spread = torch.where(spread > 0, spread, 1.0)
    root = spread[:, None] * torch.linalg.cholesky_ex(shrunk_correlation(standardized, weights)).L
    if gradient is None:
        return Dense(old @ root), 1.0
    standardized, spread = standardize(gradient @ old @ root, weights)
    values, axes = torch.linalg.eigh(
        spread[:, None] * shrunk_correlation(standardized, weights) * spread
    )
    stiffness = values.clamp(1, 1e12).sqrt()  # below 1 only by chance, or next to a hard boundary
    narrowing = torch.linalg.cholesky_ex((axes / stiffness) @ axes.mT).L
    return Dense(old @ root @ narrowing), float(stiffness.mean().sqrt())
