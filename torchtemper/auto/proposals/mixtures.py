"""Make, join and refit the mixtures that serve as proposals."""

import torch
from torch import Tensor

from torchtemper.families.fitting import MixtureFamily, OneModeFamily, refit
from torchtemper.families.mixture import Mixture, mixture_of, scales_of
from torchtemper.stats.scales import Scale, concatenate
from torchtemper.utils.precision import to_like

_DEFENSIVE_SHARE = 0.07  # the weight of components that are there only to cover what a fit may miss
_MOST_SEARCHED = 64  # dimensions in which the number of components is chosen afresh
_MOST_COMPONENTS = 8  # each costs a density evaluation a draw, and more seldom fit better


def single(loc: Tensor, scale: Scale, like: Tensor) -> Mixture:
    """One Student-t component, in the dtype and on the device of `like`."""
    return mixture_of(to_like(loc[None], like), scale[None], like.new_zeros(1), first_df(len(loc)))


def first_df(dim: int) -> float:
    """Heavy tails steady the weights, but in many dimensions they spread the draws' radii."""
    return (4 + dim / 2) * min(8.0, max(1.0, dim / _MOST_SEARCHED))


def joined(parts: list[Mixture], shares: list[float]) -> Mixture:
    """One mixture, with the heaviest tails among the parts."""
    if len(parts) == 1:
        return parts[0]
    return mixture_of(
        torch.cat([part.loc for part in parts]),
        concatenate([scales_of(part) for part in parts]),
        torch.cat([(p.weights * share).log() for p, share in zip(parts, shares, strict=True)]),
        min(part.df for part in parts),
    )


def refitted(
    fit: Mixture | None, z: Tensor, log_weights: Tensor | None = None, *, one_mode: bool = False
) -> Mixture:
    """A fit to the draws `z`, by default equally weighted, that starts from any `fit`."""
    log_weights = torch.zeros_like(z[:, 0]) if log_weights is None else log_weights
    if fit is not None and fit.dim > _MOST_SEARCHED:
        return refit(fit, z, log_weights, steps=2)
    most = (
        max(_MOST_COMPONENTS, 0 if fit is None else len(fit)) if z.shape[1] <= _MOST_SEARCHED else 1
    )
    family = OneModeFamily if one_mode else MixtureFamily
    return family(max_components=most).fit(z, log_weights, start=fit)


def defensive(fit: Mixture, first: Mixture) -> Mixture:
    """Refitting can drop a mode that had few draws, so a little of the first fit stays."""
    if fit.dim > _MOST_SEARCHED:
        return fit
    return joined([fit, first], [1 - _DEFENSIVE_SHARE, _DEFENSIVE_SHARE])
