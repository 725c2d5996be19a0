"""Ratios of normalising constants from draws of two or more densities (Neal 2005, section 1).

`forward` holds log p₁/p₀ at draws of p₀, and `reverse` holds log p₀/p₁ at draws of p₁. Draws lie
along the last axis, and any axes before it are separate problems. Each estimator returns
log(Z₁/Z₀) and its standard error for independent draws, in float64.
"""

import math
from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchtemper.stats.weights import log_mean_exp, log_mean_se, normalize, sum_by_group
from torchtemper.utils import checks
from torchtemper.utils.precision import to_float64

Bridge = Literal["optimal", "geometric"]
BRIDGES = ["optimal", "geometric"]

_MOST_ITERATIONS = 500


def importance_ratio(forward: Tensor) -> tuple[Tensor, Tensor]:
    """Estimate a ratio of normalising constants by simple importance sampling.

    For unnormalised densities p₀ and p₁, Z₁/Z₀ is the mean of p₁/p₀ over draws of p₀. That needs p₀
    > 0 wherever p₁ > 0.

    Args:
        forward: `[..., draws]` values of log(p₁/p₀) at two or more independent draws of p₀. Any
            leading axes are separate problems.

    Returns:
        The pair of log(Z₁/Z₀) and its standard error, as float64 tensors `[...]`.

    Example:
        >>> importance_ratio(torch.tensor([1.0, 3.0]).log())[0].exp().round()
        tensor(2., dtype=torch.float64)
    """
    forward = as_log_ratios("forward", forward)
    return log_mean_exp(forward), log_mean_se(forward).nan_to_num(math.inf, math.inf)


def bridge_ratio(
    forward: Tensor, reverse: Tensor, *, bridge: Bridge = "optimal"
) -> tuple[Tensor, Tensor]:
    """Estimate a ratio of normalising constants by bridge sampling, from draws of both densities.

    For unnormalised densities p₀ and p₁ and a bridge b between them, r = Z₁/Z₀ is the mean of b/p₀
    over draws of p₀, divided by the mean of b/p₁ over draws of p₁. The two need only overlap.

    Section 1 of Neal (2005), *Estimating ratios of normalizing constants using linked importance
    sampling*, https://arxiv.org/abs/math/0511216

    Args:
        forward: `[..., N₀]` values of log(p₁/p₀) at independent draws of p₀. Any leading axes are
            separate problems.
        reverse: `[..., N₁]` values of log(p₀/p₁) at independent draws of p₁.
        bridge: `"optimal"` is b = p₀ p₁ / (r (N₀/N₁) p₀ + p₁), with r found by iteration.
            `"geometric"` is b = √(p₀ p₁).

    Returns:
        The pair of log(Z₁/Z₀) and its standard error, as float64 tensors `[...]`.

    Example:
        >>> inside = torch.tensor([0.0, 0.0, -torch.inf])  # uniform on (0, 3), then on (1, 3)
        >>> round(float(bridge_ratio(inside, torch.zeros(2))[0].exp()), 4)
        0.6667
    """
    return product_ratio([forward], [reverse], bridge=bridge)


def product_ratio(
    forward: Sequence[Tensor],
    reverse: Sequence[Tensor] | None = None,
    *,
    bridge: Bridge = "optimal",
) -> tuple[Tensor, Tensor]:
    """Estimate Zₙ/Z₀ for a sequence of densities p₀, …, pₙ, as a product of neighbours' ratios.

    Args:
        forward: A list of n tensors `[..., draws]`. `forward[j]` holds log(pⱼ₊₁/pⱼ) at independent
            draws of pⱼ.
        reverse: A list of as many, where `reverse[j]` holds log(pⱼ/pⱼ₊₁) at draws of pⱼ₊₁. Those
            must be the draws of `forward[j + 1]`, in the same order; the standard error allows for
            that. With it each factor is a `bridge_ratio`, and without it an `importance_ratio`.
        bridge: As in `bridge_ratio`. It counts only with `reverse`.

    Returns:
        The pair of log(Zₙ/Z₀) and its standard error, as float64 tensors `[...]`.
    """
    checks.one_of("bridge", bridge, BRIDGES)
    if len(forward) == 0 or (reverse is not None and len(reverse) != len(forward)):
        raise ValueError("forward and reverse need one tensor each for every pair of neighbours.")
    if reverse is None:
        values, errors = map(torch.stack, zip(*map(importance_ratio, forward), strict=True))
        return values.sum(0), errors.square().sum(0).sqrt()
    pairs = [bridge_terms(*paired(*pair), bridge) for pair in zip(forward, reverse, strict=True)]
    residuals = [influence(pairs[0][0]), influence(pairs[-1][1])]
    for j, ((_, below), (above, _)) in enumerate(zip(pairs, pairs[1:], strict=False)):
        if below.shape != above.shape:
            raise ValueError(
                f"reverse[{j}] and forward[{j + 1}] belong to the same draws, but their shapes are "
                f"{list(below.shape)} and {list(above.shape)}."
            )
        residuals.append(influence(above) - influence(below))
    steps = torch.stack([log_mean_exp(above) - log_mean_exp(below) for above, below in pairs])
    return steps.sum(0), torch.stack([error_of(part) for part in residuals]).norm(dim=0)


def log_bridge(log_ratios: Tensor, log_odds: Tensor | float | None) -> Tensor:
    """log b/p at draws of p, from `log_ratios` = log q/p. Both ends get the same b.

    `log_odds` is log (Z_q N_p)/(Z_p N_q) for the optimal bridge, or None for the geometric.
    """
    if log_odds is None:
        return log_ratios / 2
    return logsigmoid(log_ratios - log_odds) + log_odds / 2


def bridge_terms(forward: Tensor, reverse: Tensor, bridge: Bridge) -> tuple[Tensor, Tensor]:
    """log b/p₀ at the draws of p₀, and log b/p₁ at the draws of p₁."""
    sizes = math.log(forward.shape[-1] / reverse.shape[-1])
    log_odds = optimal_odds(forward, reverse, sizes) if bridge == "optimal" else None
    return log_bridge(forward, log_odds), log_bridge(reverse, opposite(log_odds))


def optimal_odds(
    forward: Tensor, reverse: Tensor, sizes: float, shares: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """log(r N₀/N₁), `[..., 1]`, at which the optimal bridge returns the r it was built with.

    `sizes` is log N₀/N₁, and `shares` are the draws' log weights, each set with mean weight one.
    """
    first, second = shares or (0.0, 0.0)
    log_odds = torch.zeros_like(forward[..., :1])
    for iteration in range(_MOST_ITERATIONS):
        above = log_mean_exp(log_bridge(forward, log_odds) + first)
        below = log_mean_exp(log_bridge(reverse, -log_odds) + second)
        change = (above - below + sizes)[..., None] - log_odds
        if iteration and change.abs().max() < 1e-9:
            break
        log_odds = log_odds + 2 / 3 * change  # full steps swing for ever if the overlap is poor
    return log_odds


def opposite(log_odds: Tensor | float | None) -> Tensor | float | None:
    """The odds of `log_bridge` as seen from the other density."""
    return None if log_odds is None else -log_odds


def error_of(residuals: Tensor) -> Tensor:
    """The standard error of a sum of independent terms, given as departures from their mean."""
    n = residuals.shape[-1]
    return (residuals.square().sum(-1) * n / (n - 1)).sqrt()


def influence(log_terms: Tensor) -> Tensor:
    """What each term adds to the error of their `log_mean_exp`."""
    return normalize(log_terms) - 1 / log_terms.shape[-1]


def grouped_error(residuals: Tensor, groups: Tensor) -> Tensor:
    """`error_of` for `[n]` terms that are independent only if their labels differ."""
    found, labels = groups.to(residuals.device).unique(return_inverse=True)
    return error_of(sum_by_group(residuals, labels, len(found))).nan_to_num(math.inf, math.inf)


def as_log_ratios(name: str, values: Tensor, axes: int = 1) -> Tensor:
    """The user's log ratios in float64, with at least two entries on axis `-axes`."""
    if not isinstance(values, Tensor):
        values = torch.as_tensor(values, dtype=torch.float64, device="cpu")
    values = to_float64(values)
    if values.ndim < axes or values.shape[-axes] < 2 or values.numel() == 0:
        wanted = (
            "[..., draws] with two draws" if axes == 1 else "[..., pairs, draws] with two pairs"
        )
        raise ValueError(f"{name} must have shape {wanted} or more, not {list(values.shape)}.")
    if not (values < math.inf).all():
        raise ValueError(
            f"{name} holds NaN or +inf. A draw must have positive density under its own "
            "distribution; -inf stands for zero density under the other."
        )
    return values


def paired(forward: Tensor, reverse: Tensor, axes: int = 1) -> tuple[Tensor, Tensor]:
    """Both sets of log ratios, checked to match and to overlap."""
    pair = as_log_ratios("forward", forward, axes), as_log_ratios("reverse", reverse, axes)
    if pair[0].shape[:-1] != pair[1].shape[:-1]:
        raise ValueError(
            "forward and reverse may differ only in their last axis, but their shapes are "
            f"{list(pair[0].shape)} and {list(pair[1].shape)}."
        )
    if any((values.flatten(-axes).amax(-1) == -math.inf).any() for values in pair):
        raise ValueError(
            "The draws do not overlap: all those of one distribution have zero density under the "
            "other. Put more distributions between the two."
        )
    return pair
