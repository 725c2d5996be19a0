"""Let autograd follow bits and one-hot vectors, as though they were real numbers."""

import math

import torch
from torch import Tensor

from torchtemper.priors.conditional import Conditional
from torchtemper.priors.factors import Factor, Fixed, Site, Values
from torchtemper.priors.space import Located, Space
from torchtemper.priors.supports import Integers, OneHot


def label_count(site: Site) -> int:
    """K, if the values of all the site's columns are 0 to K - 1; otherwise 0."""
    if not isinstance(support := site.support, Integers) or (support.low != 0).any():
        return 0
    most = float(support.high.max())
    return int(most) + 1 if 0 < most < math.inf and (support.high == most).all() else 0


def relaxable(site: Site) -> bool:
    """Whether the user's function gets this site as bits or one-hot vectors in floating point."""
    count = label_count(site) * site.dtype.is_floating_point
    return count == 2 or (count > 2 and isinstance(site.support, OneHot))


class RelaxedSpace(Space):
    """`space`, in which the sites that are `given` take those very tensors as their values.

    The tensors must be what the coordinates stand for, so that no density changes.
    """

    def __init__(self, space: Space) -> None:
        vars(self).update(vars(space))
        self.given: Values = {}

    def locate(self, z: Tensor, within_prior: bool = True) -> Located:
        """Independent sites are never offered an impossible value, and need no stand-in."""
        plain = len(self.given) == len(self.sites) and all(type(f) is Fixed for f in self.factors)
        return self._evaluate(z) if plain else super().locate(z, within_prior)

    def _evaluate(self, z: Tensor) -> Located:
        pieces, values = self.split(z), Values()
        log_prior = log_jacobian = z.new_zeros(len(z))
        for factor in self.factors:
            parts = [next(pieces) for _ in factor.sites]
            own = {s.name: self.given[s.name] for s in factor.sites if s.name in self.given}
            if own and isinstance(factor, Fixed | Conditional):
                log_prior = log_prior + _log_density(factor, own[factor.sites[0].name], values)
            else:
                density, jacobian = factor.evaluate(parts, values)
                log_prior, log_jacobian = log_prior + density, log_jacobian + jacobian
            values.update(own)
        return Located(values if self.keyed else values[""], log_prior, log_jacobian)


def _log_density(factor: Factor, x: Tensor, values: Values) -> Tensor:
    if isinstance(factor, Fixed):
        return factor.unconstrained.log_density(x, x, 0.0)
    assert isinstance(factor, Conditional)

    def one(x: Tensor, *parents: Tensor) -> Tensor:
        return factor.unconstrained(*parents).log_density(x[None], x[None], 0.0)[0]

    return torch.vmap(one)(x, *factor.inputs(values))
