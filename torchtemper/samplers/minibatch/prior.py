"""A prior as an optimizer takes it: a tensor of flat coordinates for each entry, in groups."""

import math
from collections.abc import Collection
from typing import Any

from torch import Tensor
from torch.distributions import Normal

from torchtemper.nn.likelihoods.base import Named
from torchtemper.priors.conditional import Conditional
from torchtemper.priors.factors import Factor, Fixed
from torchtemper.priors.gaussian import compact
from torchtemper.priors.space import Space
from torchtemper.stats.circular import wrapped

_OTHER_RATE = 0.02  # of a noise or a hyperparameter, whose log may have several units to travel


class SplitPrior:
    """Normal entries of one scale, which the optimizer adds in place, and the rest for the loss.

    The optimizer holds a normal entry's distance from its mean, and any other's flat coordinates.

    Args:
        weights: The entries that belong to the module.
    """

    def __init__(self, space: Space, weights: Collection[str]) -> None:
        self._space, self._weights = space, weights
        self._scales: dict[str, float] = {}
        self._means: Named = {}
        for factor in space.factors:
            if (normal := _of_one_scale(factor)) is not None:
                name, mean = factor.sites[0].name, compact(normal.loc)
                self._scales[name] = float(compact(normal.scale).max())
                self._means |= {name: mean} if mean.any() else {}

    def tensors(self, z: Tensor) -> Named:
        """New leaves for the optimizer, from the `[dim]` flat coordinates of a point."""
        pieces = zip(self._space.columns, self._space.split(z[None]), strict=True)
        return {k: (piece[0] - self._means.get(k, 0)).requires_grad_() for k, piece in pieces}

    def groups(self, tensors: Named, rate: float) -> list[dict[str, Any]]:
        """The optimizer's parameter groups, with this `rate` for the weights."""
        alike: dict[tuple[float, float], list[Tensor]] = {}
        for name, tensor in tensors.items():
            key = rate if name in self._weights else _OTHER_RATE, self._scales.get(name, math.inf)
            alike.setdefault(key, []).append(tensor)
        return [
            {"params": part, "lr": lr, "prior_scale": s, "prior_mean": 0.0}
            for (lr, s), part in alike.items()
        ]

    def locate(self, tensors: Named) -> tuple[Named, Tensor | float]:
        """The point, as a batch of one, and the part of its log prior that the loss must hold."""
        point: Named = {}
        log_prior: Tensor | float = 0.0
        for factor in self._space.factors:
            name, parts = factor.sites[0].name, [tensors[site.name][None] for site in factor.sites]
            if name in self._scales:
                point[name] = parts[0] + self._means[name] if name in self._means else parts[0]
            else:
                if (angles := self._space.angles) is not None:
                    masks = dict(
                        zip(self._space.columns, self._space.split(angles[None]), strict=True)
                    )
                    parts = [
                        wrapped(x, masks[s.name]) for x, s in zip(parts, factor.sites, strict=True)
                    ]
                log_prior = log_prior + factor.evaluate(parts, point)[0].sum()
        return point, log_prior


def is_hierarchical(space: Space, weights: Collection[str]) -> bool:
    """The prior of some of the `weights` depends on sampled hyperparameters."""
    return any(isinstance(f, Conditional) and f.name in weights for f in space.factors)


def _of_one_scale(factor: Factor) -> Normal | None:
    law = factor.unconstrained.distribution if isinstance(factor, Fixed) else None
    if type(law) is not Normal:
        return None
    return law if compact(law.scale).min() == compact(law.scale).max() else None
