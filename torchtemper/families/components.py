"""Choose the number of components, by splitting them all and merging back what did not pay."""

import math

import torch
from torch import Tensor

from torchtemper.families import em
from torchtemper.families.em import Assignment, Cloud
from torchtemper.families.mixture import Mixture, mixture_of, sound_mixture
from torchtemper.stats.scales import concatenate

Fitted = tuple[Mixture, Assignment]

_STEPS = 12
_PENALTY = 1.5  # Akaike's is 1, which lets in a needless component one time in six


def choose(start: Fitted, cloud: Cloud, most: int, afresh: bool, patience: int) -> Fitted:
    """The mixture of least `_cost` that is found.

    A search made `afresh` splits more boldly, and goes on past `patience` rounds that do not pay.
    """
    patience *= afresh
    best = current = _thin(start, cloud, most)
    for _ in range(most.bit_length() + 1):
        size = len(current[0])
        if size == most or cloud.ess < 2 * _parameters(current[0], size + 1):
            break
        current = _split(current, cloud, most if afresh else min(most, size + 2))
        thinned = _thin(current, cloud, most)
        cheaper = _costs_less(thinned, best, cloud)
        if cheaper and len(thinned[0]) > len(best[0]):
            best = current = thinned
        elif (patience := patience - 1) < 0:
            return thinned if cheaper else best
    return best


def with_trial_components(mixture: Mixture, points: Tensor, weight: float) -> Mixture:
    """`mixture` with a component of this weight at each point, shaped like the one nearest it."""
    nearest = mixture._squares(points).argmin(0)  # in each component's own units
    return mixture_of(
        torch.cat([mixture.loc, points]),
        concatenate([mixture._form, mixture._form[nearest]]),
        torch.cat([mixture.weights, points.new_full((len(points),), weight)]).log(),
        mixture.df,
    )


def _parameters(mixture: Mixture, components: int) -> float:
    d = mixture.dim
    return components * (1 + d + (d * (d + 1) / 2 if mixture.dense else d))


def _costs_less(one: Fitted, other: Fitted, cloud: Cloud) -> bool:
    return bool(_cost(one, cloud) < _cost(other, cloud))


def _cost(fitted: Fitted, cloud: Cloud) -> Tensor:
    """An estimate of minus the mean log density of fresh points.

    Each component pays its weight over its own effective size, so a light but well-drawn one
    is cheap.
    """
    mixture, seen = fitted
    noise = (seen.shares @ cloud.weights.square()) / (seen.shares @ cloud.weights + 1e-300)
    return _PENALTY * _parameters(mixture, 1) * noise.sum() - seen.fit


def _thin(fitted: Fitted, cloud: Cloud, most: int) -> Fitted:
    """Drop starved components, then merge pairs for as long as that lowers the cost."""
    mixture, seen = fitted
    if len(mixture) == 1:
        return fitted
    kept = ~em.starved(mixture, cloud, seen)
    kept.index_fill_(0, mixture.log_weights.argmax()[None], True)
    if not kept.all():
        fitted = em.improve(_rows(mixture, kept), cloud, 2)
    while len(fitted[0]) > 1:
        merged = _merge(fitted, cloud)
        if len(fitted[0]) <= most and _costs_less(fitted, merged, cloud):
            break
        fitted = merged
    return fitted


def _merge(fitted: Fitted, cloud: Cloud) -> Fitted:
    """Join the two components that share the most points."""
    mixture, seen = fitted
    overlap = (seen.shares * cloud.weights) @ seen.shares.T
    sizes = overlap.diagonal().sqrt().clamp(min=1e-150)
    overlap = (overlap / sizes / sizes[:, None]).fill_diagonal_(-1)
    closest, *log_weights = torch.cat([overlap.argmax()[None], mixture.log_weights]).tolist()
    light, heavy = sorted(divmod(int(closest), len(mixture)), key=log_weights.__getitem__)
    join = torch.eye(len(mixture), dtype=sizes.dtype, device=sizes.device)
    join[heavy, light] = 1
    kept = torch.arange(len(mixture) - 1, device=sizes.device)
    kept += kept >= light
    seen = Assignment(join[kept] @ seen.shares, join[kept] @ seen.pulls, seen.whitened[kept], 0.0)
    return em.improve(em.update(_rows(mixture, kept), cloud, seen), cloud, 0)


def _split(fitted: Fitted, cloud: Cloud, most: int) -> Fitted:
    """Cut each component in two; where there is no room for all, the least normal ones."""
    mixture, seen = fitted
    weights = torch.nn.functional.normalize(seen.pulls * cloud.weights, 1, eps=1e-300)
    score, side = _best_cuts(cloud.points, seen.whitened, weights)
    cut = score.argsort()[: most - len(mixture)]
    rows = torch.cat([torch.arange(len(mixture), device=cut.device), cut])
    masks = torch.cat([torch.ones_like(side), ~side[cut]])
    masks[cut] = side[cut]
    seen = Assignment(seen.shares[rows] * masks, seen.pulls[rows] * masks, seen.whitened[rows], 0.0)
    return em.improve(em.update(_rows(mixture, rows), cloud, seen), cloud, _STEPS)


def _best_cuts(points: Tensor, whitened: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each component's most bimodal view: its `[k]` score, and `[k, n]` sides of its mean.

    The score, kurtosis minus squared skewness, is 3 for a normal and 1 for two points. The views
    are the coordinates, the axis of greatest correlation, and those of skewness and least kurtosis.
    """
    raw = em.standardized(points.mT.contiguous(), weights)[0]
    white = em.standardized(whitened, weights)[0]
    leaning = (white * (weights * white.square().sum(1))[:, None]).nan_to_num(0.0, 0.0, 0.0)
    views = [raw, leaning.sum(2)[:, None] @ white]
    if points.shape[1] <= 256:
        views.append(_axes((raw * weights[:, None]) @ raw.mT)[:, -1:] @ raw)
        views.append(_axes(leaning @ white.mT)[:, :1] @ white)
    view, column = em.standardized(torch.cat(views, 1), weights)[0], weights[..., None]
    cubes = view.square() * view
    scores = (cubes * view) @ column - (cubes @ column).square()
    score, best = torch.where(scores > 0.5, scores, math.inf).min(1)  # a constant view scores 0
    return score[:, 0], view.take_along_dim(best[..., None], 1)[:, 0] > 0


def _axes(matrices: Tensor) -> Tensor:
    return torch.linalg.eigh(matrices.nan_to_num(0.0, 0.0, 0.0)).eigenvectors.mT


def _rows(mixture: Mixture, rows: Tensor) -> Mixture:
    loc, form, log_weights = mixture.loc[rows], mixture._form[rows], mixture.log_weights[rows]
    return sound_mixture(loc, form, log_weights, mixture.df)
