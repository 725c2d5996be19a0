"""A target's density at the user's own points, with gradients to the tensors that define it.

A run works on a detached copy of the prior. This reads the user's own distributions again.
"""

import copy
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from torchtemper.priors.entries import Dependent, Entries
from torchtemper.priors.factors import Factor, Values
from torchtemper.priors.joint import Joint
from torchtemper.priors.ordered import Ordered
from torchtemper.priors.space import Located
from torchtemper.targets.base import Target
from torchtemper.utils.scopes import without_validation
from torchtemper.utils.trees import Points, leaves, sum_each, tensors_in

_BOUNDS = ("lower_bound", "upper_bound", "low", "high")


class _LiveEntries(Entries):
    """Its fixed entries keep their graphs."""

    def _tensor(self, name: str, value: Any) -> Tensor:
        plain = super()._tensor(name, value)
        return value.to(plain) if isinstance(value, Tensor) and value.requires_grad else plain


class Differentiable:
    """The two terms of a target's log density, with no Jacobian. Build it with gradients on."""

    def __init__(self, target: Target) -> None:
        self.target = copy.copy(target)
        self.target.entries = _LiveEntries(target.live_prior(), target.space.like)

    def sampled(self, points: Points) -> Points:
        """Without the fixed and derived entries of a result's draws, on the target's device."""
        space = self.target.space
        given = points if space.keyed else {"": points}
        kept = {s.name: given[s.name].detach().to(space.like.device, s.dtype) for s in space.sites}
        return kept if space.keyed else kept[""]

    def log_prior(self, points: Points) -> Tensor:
        """`[n]`. That of a `Density` is zero, but its reference's support must stay put too."""
        space, sources = self.target.space, self.target.entries.sampled
        values = points if space.keyed else {"": points}
        sources = list(sources.values()) if isinstance(sources, dict) else [sources]
        with without_validation():
            pairs = zip(space.factors, sources, strict=True)
            total = torch.stack([_log_prob(*pair, values) for pair in pairs]).sum(0)
        return total if self.target.includes_prior else torch.zeros_like(total)

    def log_likelihood(self, points: Points, *rows: Tensor) -> Tensor:
        """`[n]`, of one of the target's `row_chunks`."""
        zeros = self.target.space.like.new_zeros(len(leaves(points)[0]))
        return self.target.raw_value(Located(points, zeros, zeros), *rows)


def _log_prob(factor: Factor, source: Any, values: Values) -> Tensor:
    own = {site.name: values[site.name] for site in factor.sites}
    name, x = next(iter(own.items()))
    if isinstance(factor, Joint):
        return sum_each(source.log_prob(own if factor.keyed else x))
    if not isinstance(source, Dependent):
        return sum_each(_checked(name, source).log_prob(x))
    parents = {parent: values[parent] for parent in source.parents}
    _checked(name, source(**{parent: each[0] for parent, each in parents.items()}))
    return torch.vmap(lambda x, given: source(**given).log_prob(x).sum())(x, parents)


def _checked(name: str, law: Any) -> Any:
    """A copy with no cached constant, unless a gradient would move its support."""
    if _support_moves(law):
        raise ValueError(
            f"The support of the prior{f' of {name!r}' if name else ''} depends on a tensor that "
            "requires a gradient, and Fisher's identity then fails. Give the parameter a fixed "
            "support, and shift or scale it in the likelihood."
        )
    law = copy.copy(law)
    vars(law).pop("log_mass", None)
    if isinstance(law, Ordered) and law.exchangeable:  # equal elements may have gradients apart
        law.exchangeable = not any(x.requires_grad and x.stride(-1) for x in tensors_in(law.base))
    return law


def _support_moves(law: Any) -> bool:
    if parts := getattr(law, "parts", None):
        return any(map(_support_moves, parts))
    if any(isinstance(edge, Tensor) and edge.requires_grad for edge in _edges(law).values()):
        return True
    if isinstance(law, D.Independent):
        return _support_moves(law.base_dist)
    if getattr(type(law), "support", None) is not D.TransformedDistribution.support:
        return False
    # It declares only the range of its last transform.
    edges, moved = _edges(law.base_dist), []
    for transform in law.transforms if edges else []:
        if isinstance(transform, D.AffineTransform):
            moved += [transform.loc] + [transform.scale] * (len(edges) > 1)
    shifted = any(isinstance(x, Tensor) and x.requires_grad for x in moved)
    return shifted or _support_moves(law.base_dist)


def _edges(law: Any) -> dict[str, Any]:
    support = law.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    return {name: edge for name in _BOUNDS if (edge := getattr(support, name, None)) is not None}
