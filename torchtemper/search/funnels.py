"""Find the coordinates that set the scale of others, and fit a `Coupling` that undoes that.

A gradient is steep where its coordinate is narrow. So log |∂ log p / ∂x| regressed on h shows
which h make a funnel. The coupling then minimises the Fisher divergence between the target and
the normal that fits it best. That is zero for an exact map, wherever the draws happen to lie, so
draws that reach only the mouth of a neck can still tell its shape.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchtemper.priors.coupling import Coupling
from torchtemper.stats.spread import standardize
from torchtemper.utils.precision import to_float64

_MOST_SCALES = 6  # coordinates h; a model with more has local scales, which one layer cannot undo
_LEAST_EFFECT = 0.2  # the variance that h gives the log scales, summed: about the nats at stake
_CHANCE_MARGIN = 2.0  # times what chance gives that sum, as the draws are not independent
_MOST_DENSE = 128  # dimensions in which W, and the normal's correlations, are fitted
_DRAWS_A_DIMENSION = 8  # likewise
_ITERATIONS = 80  # of L-BFGS, which take most of the gain; a later round goes on from there
_RIDGE = 2.0  # draws' worth of pull towards a plain rescaling
_FLOOR = 1e-3  # a divergence so small that lowering it gains nothing
_FAILED = (
    1e3  # stands for the log of a divergence that overflowed, so that the line search retreats
)


def scale_columns(z: Tensor, gradient: Tensor) -> list[int]:
    """The columns on which the scales of the others depend, from equally weighted draws."""
    z, gradient = to_float64(z), to_float64(gradient)
    weights = z.new_full((len(z),), 1 / len(z))
    steepness, spread = standardize(gradient.abs().clamp(min=1e-300).log(), weights)
    x, steepness, columns = standardize(z, weights)[0], steepness * spread, list[int]()
    while len(columns) < min(_MOST_SCALES, z.shape[1] - 1):
        slopes = (x.T @ steepness / len(z)).fill_diagonal_(0)
        chance = _CHANCE_MARGIN * steepness.square().mean(0).sum() / len(z)
        effect, column = slopes.square().sum(1).max(0)
        if not effect > _LEAST_EFFECT + chance:
            break
        columns.append(int(column))
        steepness = steepness - x[:, column, None] * slopes[column]
        steepness[:, column], x[:, column] = 0, 0
    return columns


def divergence(z: Tensor, gradient: Tensor) -> Tensor:
    """Half the Fisher divergence from the best normal, in that normal's own metric."""
    z, gradient = z - z.mean(0), gradient - gradient.mean(0)
    if is_dense(z):
        root = torch.linalg.cholesky_ex(z.T @ z).L.nan_to_num(0.0, 0.0, 0.0)
        whitened = root.T @ (gradient.T @ gradient) @ root
        products = torch.linalg.eigvalsh(whitened.nan_to_num(0.0).clamp(-1e100, 1e100))
    else:
        products = z.square().sum(0) * gradient.square().sum(0)
    return (products.clamp(min=1e-12).sqrt().sum() + (z * gradient).sum()) / len(z)


def fit_coupling(z: Tensor, gradient: Tensor, start: Coupling) -> Coupling:
    """The coupling that makes the target most nearly normal at float64 draws, from `start` on."""
    free = torch.ones_like(start.loc).index_fill(0, start.columns, 0)
    names = ["apex", "log_scales", "shifts"] + ["mixing"] * (start.mixing is not None)
    changes = {name: torch.zeros_like(getattr(start, name), requires_grad=True) for name in names}
    masks = {name: 1.0 if name == "mixing" else free for name in names}
    optimizer = torch.optim.LBFGS(
        changes.values(), max_iter=_ITERATIONS, history_size=20, line_search_fn="strong_wolfe"
    )

    def changed() -> Coupling:
        return replace(start, **{k: getattr(start, k) + masks[k] * x for k, x in changes.items()})

    def objective() -> Tensor:
        optimizer.zero_grad()
        coupling = changed()
        misfit = divergence(*coupling.with_gradient(z, gradient))
        loss = (misfit + _RIDGE / len(z) * _complexity(coupling) + _FLOOR).log()
        if not loss.isfinite():
            return loss.new_full((), _FAILED)
        loss.backward()
        return loss

    optimizer.step(objective)
    with torch.no_grad():
        return changed()


def first_coupling(z: Tensor, gradient: Tensor, columns: list[int]) -> Coupling:
    """Log scales by regression, and an apex where the gradients are steepest."""
    index = torch.tensor(columns, device=z.device)
    loc, scale = z.mean(0), z.std(0).clamp(min=1e-100)
    x, free = (z - loc) / scale, torch.ones_like(loc).index_fill(0, index, 0)
    h, weights = x[:, index], gradient.square() + 1e-100
    slopes = torch.linalg.pinv(h) @ (-0.5 * weights.log()) * free
    apex = (weights * x).sum(0) / weights.sum(0) * free
    log_scales = torch.cat([slopes, torch.zeros_like(slopes)])
    mixing = torch.ones_like(loc).diag() if is_dense(z) else None
    return Coupling(index, loc, scale, mixing, apex, log_scales, torch.zeros_like(log_scales))


def turned_coupling(z: Tensor, gradient: Tensor) -> Coupling:
    """A start for a funnel that lies across the axes: h is what best foretells the steepness."""
    loc, scale = z.mean(0), z.std(0).clamp(min=1e-100)
    x, squares = (z - loc) / scale, (gradient * scale).square().sum(1, keepdim=True) + 1e-100
    way = (torch.linalg.pinv(x) @ (-0.5 * squares.log()))[:, 0]
    h, column = x @ way, way.abs().argmax()[None]
    slope, free = h.std(), torch.ones_like(loc).index_fill(0, column, 0)
    # The steepest draws lie along the funnel's axis.
    line, weights = torch.stack([torch.ones_like(h), h], 1), squares.sqrt()
    apex, axis = torch.linalg.pinv(weights * line) @ (weights * x) * free
    mixing = free.diag() + ((1 - free) / slope - axis).outer(way)
    log_scales = torch.stack([slope * free, 0 * free])
    return Coupling(column, loc, scale, mixing, apex, log_scales, torch.zeros_like(log_scales))


def _complexity(coupling: Coupling) -> Tensor:
    hinges = coupling.log_scales.chunk(2)[1]
    total = hinges.square().sum() + coupling.shifts.square().sum()
    if coupling.mixing is None:
        return total
    return total + (coupling.mixing - torch.ones_like(coupling.loc).diag()).square().sum()


def is_dense(z: Tensor) -> bool:
    return z.shape[1] <= min(_MOST_DENSE, len(z) / _DRAWS_A_DIMENSION)
