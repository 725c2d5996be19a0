"""Choose the number of components, by splitting them all and merging back what did not pay."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchtemper.families import em
from torchtemper.families.em import Assignment, Cloud
from torchtemper.families.mixture import Mixture

Fitted = tuple[Mixture, Assignment]

_STEPS = 12
_PENALTY = 1.5  # Akaike's is 1, which lets in a needless component one time in six


def choose(start: Fitted, cloud: Cloud, most: int, patience: int) -> Fitted:
    """The mixture of least `_cost` that is found; `patience` rounds of splits may fail to pay."""
    best = current = _thin(start, cloud, most)
    for _ in range(most.bit_length() + 1):
        size = len(current[0])
        if size == most or cloud.ess < 2 * _parameters(current[0], size + 1):
            break
        current = _split(current, cloud, most)
        thinned = _thin(current, cloud, most)
        if _cost(thinned, cloud) < _cost(best, cloud) and len(thinned[0]) > len(best[0]):
            best = current = thinned
        elif (patience := patience - 1) < 0:
            return min(best, thinned, key=lambda fitted: _cost(fitted, cloud))
    return best


def _parameters(mixture: Mixture, components: int) -> float:
    d = mixture.dim
    return components * (1 + d + (d * (d + 1) / 2 if mixture.dense else d))


def _cost(fitted: Fitted, cloud: Cloud) -> float:
    """An estimate of minus the mean log density of fresh points."""
    mixture, seen = fitted
    return _PENALTY * _parameters(mixture, len(mixture)) / cloud.ess - seen.fit


def _thin(fitted: Fitted, cloud: Cloud, most: int) -> Fitted:
    """Drop starved components, then merge pairs for as long as that lowers the cost."""
    mixture, seen = fitted
    kept = ~em.starved(mixture, cloud, seen)
    kept[mixture.log_weights.argmax()] = True
    if not kept.all():
        fitted = em.improve(_rows(mixture, kept), cloud, 2)
    while len(fitted[0]) > 1:
        merged = _merge(fitted, cloud)
        if len(fitted[0]) <= most and _cost(merged, cloud) > _cost(fitted, cloud):
            break
        fitted = merged
    return fitted


def _merge(fitted: Fitted, cloud: Cloud) -> Fitted:
    """Join the two components that share the most points."""
    mixture, seen = fitted
    overlap = (seen.shares * cloud.weights) @ seen.shares.T
    sizes = overlap.diagonal().sqrt().clamp(min=1e-150)
    overlap = (overlap / sizes / sizes[:, None]).fill_diagonal_(-1)
    pair = divmod(int(overlap.argmax()), len(mixture))
    light, heavy = sorted(pair, key=lambda k: float(mixture.log_weights[k]))
    join = torch.eye(len(mixture), dtype=sizes.dtype, device=sizes.device)
    join[heavy, light] = 1
    kept = torch.arange(len(mixture), device=sizes.device) != light
    seen = Assignment(join[kept] @ seen.shares, join[kept] @ seen.pulls, seen.whitened[kept], 0.0)
    return em.improve(em.update(_rows(mixture, kept), cloud, seen), cloud, 1)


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
    raw = em.standardized(points.expand_as(whitened), weights)[0]
    white = em.standardized(whitened, weights)[0]
    leaning = (white * (weights * white.square().sum(2))[..., None]).nan_to_num(0.0, 0.0, 0.0)
    views = [raw, white @ leaning.sum(1)[..., None]]
    if points.shape[1] <= 256:
        views.append(raw @ _axes((raw.mT * weights[:, None]) @ raw)[..., -1:])
        views.append(white @ _axes(leaning.mT @ white)[..., :1])
    view = em.standardized(torch.cat(views, 2), weights)[0]
    cubes = view.square() * view
    scores = weights[:, None] @ (cubes * view) - (weights[:, None] @ cubes).square()
    score, best = torch.where(scores > 0.5, scores, math.inf).min(2)  # a constant view scores 0
    return score[:, 0], view.take_along_dim(best[..., None], 2)[..., 0] > 0


def _axes(matrices: Tensor) -> Tensor:
    return torch.linalg.eigh(matrices.nan_to_num(0.0, 0.0, 0.0)).eigenvectors


def _rows(mixture: Mixture, rows: Tensor) -> Mixture:
    return replace(
        mixture,
        loc=mixture.loc[rows],
        scale=mixture.scale[rows],
        log_weights=mixture.log_weights[rows],
    )
